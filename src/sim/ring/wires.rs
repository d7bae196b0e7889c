//! The links of a ring, and the flows on them. Node 0 is the origin. Each link has a wire either
//! way, and traffic takes the shorter way round.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::policy::network::Link;

/// Transfers are moved on this often, in seconds.
const STEP: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub from: usize,
    pub to: usize,
}

impl Route {
    /// The numbers of its wires, in a ring of so many nodes.
    pub fn wires(self, nodes: usize) -> impl ExactSizeIterator<Item = usize> {
        let onward = (self.to + nodes - self.from) % nodes;
        let (first, count, side) = if 2 * onward <= nodes {
            (self.from, onward, 0)
        } else {
            (self.to, nodes - onward, nodes)
        };
        (first..first + count).map(move |node| side + node % nodes)
    }
}

/// Bytes on their way to a viewer who plays them at `rate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Flow {
    pub route: Route,
    pub bytes: u64,
    pub rate: u64,
    /// It is to be stored, and goes as fast as it can. Else it is streamed at `rate`.
    pub is_transfer: bool,
}

struct Wire {
    link: Link,
    /// The rates of its streams.
    streamed: u64,
    streams: u32,
    transfers: u32,
    carried: u64,
}

pub(super) struct Wires {
    pub underflows: u64,
    /// In bytes a second.
    capacity: f64,
    wires: Vec<Wire>,
    /// Each by the step in which it starts, or with `true` ends.
    events: BinaryHeap<Reverse<(u64, bool, Flow)>>,
    /// With the bytes that are left, and whether each has underflowed.
    transfers: Vec<(Flow, bool)>,
    step: u64,
}

impl Wires {
    pub fn new(nodes: usize, capacity: f64) -> Self {
        let wire = |_| Wire {
            link: Link::new(0.0, Some(1.0)),
            streamed: 0,
            streams: 0,
            transfers: 0,
            carried: 0,
        };
        let wires = (0..2 * nodes).map(wire).collect();
        Self {
            underflows: 0,
            capacity,
            wires,
            events: BinaryHeap::new(),
            transfers: Vec::new(),
            step: 0,
        }
    }

    fn nodes(&self) -> usize {
        self.wires.len() / 2
    }

    /// Counts bytes that take only what viewers leave free.
    pub fn carry(&mut self, route: Route, bytes: u64) {
        route.wires(self.nodes()).for_each(|wire| self.wires[wire].carried += bytes);
    }

    pub fn start(&mut self, time: f64, flow: Flow) {
        self.carry(flow.route, flow.bytes);
        self.events.push(Reverse(((time / STEP) as u64, false, flow)));
    }

    pub fn advance(&mut self, now: f64) {
        while self.step < (now / STEP) as u64 {
            while self.events.peek().is_some_and(|event| event.0.0 <= self.step) {
                let Reverse((_, ends, flow)) = self.events.pop().expect("an event");
                self.occupy(flow, !ends);
            }
            self.move_transfers();
            self.step += 1;
            for Wire { link, streams, transfers, .. } in &mut self.wires {
                link.set_flows(self.step as f64 * STEP, *streams + *transfers);
            }
        }
    }

    fn occupy(&mut self, flow: Flow, begins: bool) {
        let (change, mut is_overloaded) = (if begins { 1 } else { -1 }, false);
        for wire in flow.route.wires(self.nodes()) {
            let wire = &mut self.wires[wire];
            if flow.is_transfer {
                wire.transfers = wire.transfers.wrapping_add_signed(change);
            } else {
                wire.streams = wire.streams.wrapping_add_signed(change);
                wire.streamed =
                    wire.streamed.wrapping_add_signed(i64::from(change) * flow.rate as i64);
                is_overloaded |= wire.streamed as f64 > self.capacity;
            }
        }
        if begins && flow.is_transfer {
            self.transfers.push((flow, false));
        } else if begins {
            let steps = (flow.bytes as f64 / flow.rate as f64 / STEP).ceil() as u64;
            self.events.push(Reverse((self.step + steps, true, flow)));
            self.underflows += u64::from(is_overloaded);
        }
    }

    /// Transfers share what streams leave of a wire. One that falls below its viewer's rate is
    /// counted once, and is taken to keep that rate, so that no backlog outlives the viewers.
    fn move_transfers(&mut self) {
        let (nodes, mut ended) = (self.nodes(), Vec::new());
        self.transfers.retain_mut(|(flow, has_underflowed)| {
            let share =
                |wire: &Wire| (self.capacity - wire.streamed as f64) / f64::from(wire.transfers);
            let rate =
                flow.route.wires(nodes).map(|it| share(&self.wires[it])).fold(f64::MAX, f64::min);
            if rate < flow.rate as f64 && !std::mem::replace(has_underflowed, true) {
                self.underflows += 1;
            }
            flow.bytes = flow.bytes.saturating_sub((rate.max(flow.rate as f64) * STEP) as u64);
            ended.extend((flow.bytes == 0).then_some(*flow));
            flow.bytes > 0
        });
        ended.into_iter().for_each(|flow| self.occupy(flow, false));
    }

    /// For each node, the cost of the way to it from each other: that of its worst wire, as
    /// predicted. Among equals the shorter way is the cheaper.
    pub fn path_costs(&self) -> Vec<Vec<f64>> {
        let costs =
            Vec::from_iter(self.wires.iter().map(|it| it.link.predicted_cost().unwrap_or(1.0)));
        let cost = |route: Route| {
            let wires = route.wires(self.nodes());
            (1.0 + 1e-3 * wires.len() as f64) * wires.map(|wire| costs[wire]).fold(0.0, f64::max)
        };
        (0..self.nodes())
            .map(|to| (0..self.nodes()).map(|from| cost(Route { from, to })).collect())
            .collect()
    }

    /// The bytes on each link, both ways, since it was last asked.
    pub fn take_traffic(&mut self) -> Vec<u64> {
        let nodes = self.nodes();
        let mut take = |wire: usize| std::mem::take(&mut self.wires[wire].carried);
        (0..nodes).map(|link| take(link) + take(nodes + link)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_takes_the_shorter_way_and_a_crowded_wire_underflows() {
        let mut wires = Wires::new(5, 100.0);
        let flow = |from, to, is_transfer| Flow {
            route: Route { from, to },
            bytes: 4000,
            rate: 40,
            is_transfer,
        };
        for flow in [
            flow(0, 2, false),
            flow(0, 1, false),
            flow(0, 1, true),
            flow(1, 0, true),
            flow(0, 3, true),
        ] {
            wires.start(0.0, flow);
        }
        wires.advance(1000.0);
        assert_eq!(
            (wires.take_traffic(), wires.underflows),
            (vec![16_000, 4000, 0, 4000, 4000], 1)
        );
        assert!(wires.transfers.is_empty() && wires.wires.iter().all(|it| it.link.flows() == 0));
    }
}
