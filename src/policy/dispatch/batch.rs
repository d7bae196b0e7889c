//! Gathers the pages of one read, from whoever wants each.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::order::{Fill, Order};
use super::preloads::Preloads;
use super::request::{Asker, Demand, Device, FileSerial, Load, Request, Terms};
use crate::policy::costs::Profile;
use crate::policy::tiers::Route;

pub(super) struct Batcher<'a, T, D> {
    device: &'static Device,
    jump_bytes: u64,
    demanded: &'a mut VecDeque<Request<T>>,
    preloads: &'a mut Preloads<T>,
    demand: &'a mut D,
    order: Option<Order>,
    requests: SmallVec<[Request<T>; 1]>,
}

impl<'a, T, D: Demand<T>> Batcher<'a, T, D> {
    pub fn new(
        (device, profile): (&'static Device, Profile),
        demanded: &'a mut VecDeque<Request<T>>,
        preloads: &'a mut Preloads<T>,
        demand: &'a mut D,
    ) -> Self {
        let (jump_bytes, order, requests) = (profile.jump_bytes(), None, SmallVec::new());
        Self { device, jump_bytes, demanded, preloads, demand, order, requests }
    }

    /// The order that was filled, cut to its pages, and those.
    pub fn finish(self) -> (Order, SmallVec<[Request<T>; 1]>) {
        (self.order.expect("an order was filled"), self.requests)
    }

    fn page(&mut self, order: &Order, offset: u64) -> Option<Request<T>> {
        let is_it = |it: &Request<T>| {
            (it.address.file, it.bytes.start, it.route) == (order.file, offset, Route::Origin)
        };
        if let Asker::Preload(id) = order.asker {
            return self.preloads.take(id, is_it);
        } else if let Some(slot) = self.demanded.iter().position(is_it) {
            return self.demanded.remove(slot);
        }
        let is_unearned = offset < order.unearned_end;
        let terms = Terms { file: order.file, jump_bytes: self.jump_bytes, is_unearned };
        self.demand.read_ahead(order.asker.reader()?, offset, Some(terms))
    }
}

impl<T, D: Demand<T>> Fill for Batcher<'_, T, D> {
    fn fill(&mut self, order: &Order) -> Option<u64> {
        let mut end = order.bytes.start;
        while end < order.bytes.end
            && let Some(request) = self.page(order, end)
        {
            end = request.bytes.end;
            self.requests.push(request);
        }
        (end > order.bytes.start).then(|| {
            self.order = Some(Order { bytes: order.bytes.start..end, ..order.clone() });
            end
        })
    }

    fn load(&self) -> Load {
        self.demand.load(self.device)
    }

    fn is_headed_for(&self, file: FileSerial, offset: u64) -> bool {
        self.demand.is_headed_for(file, offset)
    }
}
