//! A wire between two ports on loopback that can be cut, slowed, or made to garble what it carries.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Whole,
    /// Nothing passes, and nobody is told.
    Cut,
    /// So many more bytes pass, and then it is cut.
    Fraying(usize),
    /// Each piece takes this long.
    Slow(Duration),
    Noisy,
}

pub struct Relay {
    pub port: u16,
    wire: Arc<Mutex<Wire>>,
}

fn carry(mut from: &TcpStream, mut to: &TcpStream, wire: &Weak<Mutex<Wire>>) {
    let (mut piece, state) = ([0; 16 << 10], || wire.upgrade().map(|wire| *wire.lock()));
    while let Ok(len @ 1..) = from.read(&mut piece) {
        while state() == Some(Wire::Cut) {
            thread::sleep(Duration::from_millis(10));
        }
        match (state(), wire.upgrade()) {
            (Some(Wire::Fraying(left)), Some(wire)) => {
                *wire.lock() = left.checked_sub(len).map_or(Wire::Cut, Wire::Fraying);
            }
            (Some(Wire::Slow(time)), _) => thread::sleep(time),
            (Some(Wire::Noisy), _) if len > 4096 => piece[len / 2] ^= 1,
            _ => {}
        }
        if to.write_all(&piece[..len]).is_err() {
            break;
        }
    }
    [from, to].iter().for_each(|end| _ = end.shutdown(Shutdown::Both));
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            wire: Arc::new(Mutex::new(Wire::Whole)),
        };
        let wire = Arc::downgrade(&relay.wire);
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| wire.strong_count() > 0) {
                let (Ok(far), wire) = (TcpStream::connect(("127.0.0.1", port)), wire.clone())
                else {
                    continue;
                };
                [&near, &far].iter().for_each(|end| _ = end.set_nodelay(true));
                thread::spawn(move || {
                    thread::scope(|scope| {
                        scope.spawn(|| carry(&near, &far, &wire));
                        carry(&far, &near, &wire);
                    });
                });
            }
        });
        relay
    }

    pub fn set(&self, wire: Wire) {
        *self.wire.lock() = wire;
    }

    pub fn is_cut(&self) -> bool {
        *self.wire.lock() == Wire::Cut
    }
}

impl Drop for Relay {
    /// Ends the thread that accepts.
    fn drop(&mut self) {
        self.wire = Arc::new(Mutex::new(Wire::Cut));
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
