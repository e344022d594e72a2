//! One thread's connections to upstreams.

use std::{
    cell::{Cell, RefCell},
    io,
    rc::Rc,
    time::Duration,
};

use foldhash::HashMap;
use http::{Request, Response};
use hyper::{
    body::Incoming,
    client::conn::{
        TrySendError,
        http1::{self, SendRequest},
    },
};
use hyper_util::rt::TokioIo;
use tallygate_model::route::Upstream;
use tokio::{net::TcpStream, task::spawn_local, time::Instant};

use super::upload::Upload;
use crate::tap::{Observer, Tap};

/// Bounds how long traffic goes on to an address that the upstream's name no longer has.
const MAX_AGE: Duration = Duration::from_secs(30);
/// For each upstream and thread.
const MAX_IDLE: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds the memory of one stream, and the size of a response's head.
const BUFFER_BYTES: usize = 128 * 1024;

#[derive(Default)]
pub(crate) struct Pool {
    shelves: RefCell<HashMap<Box<str>, Rc<Shelf>>>,
}

/// The connections to one upstream that no response holds, the most recently used last.
type Shelf = RefCell<Vec<Link>>;

/// Whether anything was written to a connection since it was last reset.
pub(super) type Written = Cell<bool>;

struct Link {
    sender: SendRequest<Upload>,
    expires: Instant,
    written: Rc<Written>,
}

/// A connection in use, which returns to the pool when dropped.
pub(super) struct Lease {
    link: Option<Link>,
    shelf: Rc<Shelf>,
}

impl Pool {
    pub(super) fn take(&self, upstream: &Upstream) -> Option<Lease> {
        let shelf = self.shelves.borrow().get(upstream.authority().as_str())?.clone();
        let now = Instant::now();
        let position = shelf.borrow().iter().rposition(|link| link.sender.is_ready() && now < link.expires)?;
        let link = shelf.borrow_mut().swap_remove(position);
        Some(Lease { link: Some(link), shelf })
    }

    /// Resolves the upstream's name anew each time.
    pub(super) async fn connect(&self, upstream: &Upstream) -> io::Result<Lease> {
        let stream = TcpStream::connect((upstream.host(), upstream.port())).await?;
        stream.set_nodelay(true)?;
        let written = Rc::new(Written::default());
        let io = TokioIo::new(Tap { stream, observer: written.clone() });
        let (sender, connection) =
            http1::Builder::new().max_buf_size(BUFFER_BYTES).handshake(io).await.map_err(io::Error::other)?;
        spawn_local(connection);
        let shelf = self.shelves.borrow_mut().entry(upstream.authority().as_str().into()).or_default().clone();
        Ok(Lease { link: Some(Link { sender, expires: Instant::now() + MAX_AGE, written }), shelf })
    }

    /// Closes old connections, for ever. Its timer also keeps requests' later ones from waking the runtime.
    pub(crate) async fn maintain(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            self.shelves.borrow_mut().retain(|_, shelf| {
                shelf.borrow_mut().retain(|link| !link.sender.is_closed() && now < link.expires);
                Rc::strong_count(shelf) > 1 || !shelf.borrow().is_empty()
            });
        }
    }

    pub(crate) fn clear(&self) {
        self.shelves.take();
    }
}

impl Lease {
    fn link(&mut self) -> &mut Link {
        self.link.as_mut().expect("only dropping takes the link")
    }

    pub(super) fn watch_writes(&mut self) -> Rc<Written> {
        let written = &self.link().written;
        written.set(false);
        written.clone()
    }

    pub(super) fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> {
        self.link().sender.try_send_request(request)
    }
}

impl Drop for Lease {
    /// A connection whose exchange was cut short never becomes ready again, so it is never taken.
    fn drop(&mut self) {
        let mut shelf = self.shelf.borrow_mut();
        if shelf.len() < MAX_IDLE {
            shelf.extend(self.link.take().filter(|link| !link.sender.is_closed()));
        }
    }
}

impl Observer for Written {
    fn sent(&self) {
        self.set(true);
    }
}
