//! Hands what the translator makes to the channel actors, within their windows.
//!
//! A FISCO node knows nothing of windows, so the link keeps them for it.

use std::collections::VecDeque;

use amesh_protocol::{
    close::CloseReason,
    envelope::Envelope,
    fisco::Translator,
    link::{cost, reserved},
};

use crate::{link::batcher::InboundBatcher, peer::Peer};

pub(super) struct Inbound {
    pub batcher: InboundBatcher,
    sync: Window,
    amop: Window,
}

/// The messages that one channel has been given and has not acknowledged.
struct Window {
    channel: u8,
    size: usize,
    costs: VecDeque<usize>,
    in_flight: usize,
    acknowledged: u64,
}

impl Inbound {
    pub fn new(peer: &Peer) -> Self {
        let size = peer.context().tuning.window;
        let window = |channel| Window {
            channel,
            size,
            costs: VecDeque::new(),
            in_flight: 0,
            acknowledged: 0,
        };
        Self {
            batcher: InboundBatcher::new(peer),
            sync: window(reserved::SYNC),
            amop: window(reserved::AMOP_NORMAL),
        }
    }

    /// Moves all that there is room for into [`Inbound::batcher`].
    pub fn collect(&mut self, translator: &mut Translator) -> Result<(), CloseReason> {
        self.sync.fill(&mut self.batcher, || Some(translator.next_sync()?.to_envelope()))?;
        self.amop.fill(&mut self.batcher, || translator.next_message())
    }

    pub fn acknowledge(&mut self, channel: u8, taken: u64) {
        let window = [&mut self.sync, &mut self.amop].into_iter().find(|w| w.channel == channel);
        if let Some(window) = window {
            let newly = taken - std::mem::replace(&mut window.acknowledged, taken);
            window.in_flight -= window.costs.drain(..newly as usize).sum::<usize>();
        }
    }
}

impl Window {
    fn fill(
        &mut self,
        batcher: &mut InboundBatcher,
        mut next: impl FnMut() -> Option<Envelope>,
    ) -> Result<(), CloseReason> {
        while self.in_flight < self.size
            && let Some(envelope) = next()
        {
            let wire_len = envelope.wire_len();
            self.costs.push_back(cost(wire_len));
            self.in_flight += cost(wire_len);
            batcher.push(self.channel, envelope, wire_len)?;
        }
        Ok(())
    }
}
