//! Commands and replies are held whole. Large ones share one allowance, so that many at once cannot fill the memory.

use std::io;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tallygate_model::control::{MAX_MESSAGE_BYTES, Reply};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Needs none of the allowance, so that everyday commands pass whatever else is under way.
const SMALL_BYTES: usize = 64 * 1024;
/// The largest command as it came and as it is forwarded, and the largest reply.
static ROOM: Semaphore = Semaphore::const_new(3 * MAX_MESSAGE_BYTES);

#[derive(Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    room: Vec<SemaphorePermit<'static>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unread {
    #[error("the reply is larger than 32 MiB")]
    TooLarge,
    #[error("too many large commands and replies are under way; try again shortly")]
    NoRoom,
    #[error(transparent)]
    Broken(#[from] io::Error),
}

impl Buffer {
    pub(super) fn of(bytes: Vec<u8>) -> Result<Self, Unread> {
        let mut buffer = Self::default();
        buffer.make_room(bytes.len())?;
        Ok(Self { bytes, ..buffer })
    }

    pub(super) async fn read(mut body: Incoming) -> Result<Self, Unread> {
        if body.size_hint().lower() > MAX_MESSAGE_BYTES as u64 {
            return Err(Unread::TooLarge);
        }
        let mut buffer = Self::default();
        while let Some(frame) = body.frame().await {
            buffer.push(&frame.map_err(io::Error::other)?.into_data().unwrap_or_default())?;
        }
        Ok(buffer)
    }

    /// A JSON list of the `items`.
    pub(super) fn list(items: Vec<Self>) -> Self {
        let mut list = Self::default();
        list.bytes.reserve_exact(items.iter().map(|item| item.bytes.len() + 1).sum::<usize>() + 1);
        for item in items {
            list.bytes.push(if list.bytes.is_empty() { b'[' } else { b',' });
            list.bytes.extend(item.bytes);
            list.room.extend(item.room);
        }
        list.bytes.push(b']');
        list
    }

    pub(super) fn push(&mut self, chunk: &[u8]) -> Result<(), Unread> {
        if self.bytes.len() + chunk.len() > MAX_MESSAGE_BYTES {
            return Err(Unread::TooLarge);
        }
        self.make_room(chunk.len())?;
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    /// They keep their room until they have left.
    pub(super) fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    fn make_room(&mut self, more: usize) -> Result<(), Unread> {
        let wanted = more.min((self.bytes.len() + more).saturating_sub(SMALL_BYTES));
        if wanted > 0 {
            let permit = wanted.try_into().ok().and_then(|wanted| ROOM.try_acquire_many(wanted).ok());
            match (permit.ok_or(Unread::NoRoom)?, self.room.last_mut()) {
                (permit, Some(held)) => held.merge(permit),
                (permit, None) => self.room.push(permit),
            }
        }
        Ok(())
    }
}

impl From<Reply> for Buffer {
    fn from(reply: Reply) -> Self {
        Self { bytes: serde_json::to_vec(&reply).expect("a reply has only text as keys"), room: Vec::new() }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
