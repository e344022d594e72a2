//! The listener and the threads that serve it.
//!
//! Each thread has its own runtime and its own upstream connections, and keeps the clients that it accepts.
//! So a request never crosses threads, and wakes none.

mod connection;

use std::{
    io,
    net::{SocketAddr, TcpListener},
    rc::Rc,
    sync::Arc,
    thread,
};

pub(crate) use connection::{Busy, Client};
use futures::FutureExt;
use tallygate_runtime::net;
use tokio::{
    runtime,
    task::{LocalSet, spawn_local},
};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{gate::Core, proxy::Pool};

pub(crate) struct Server {
    core: Arc<Core>,
    listener: Option<(SocketAddr, TcpListener)>,
    /// A worker whose guard is dropped accepts no more, and ends with its last connection.
    accepting: Vec<DropGuard>,
    workers: TaskTracker,
}

/// What one thread's requests share.
pub(crate) struct Worker {
    pub(crate) core: Arc<Core>,
    pub(crate) pool: Pool,
    /// This thread's own copy of the core's token, since waiting on a token takes its lock.
    retired: CancellationToken,
}

impl Server {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core, listener: None, accepting: Vec::new(), workers: TaskTracker::new() }
    }

    /// Accepts on `address` with so many threads. Open connections stay as they are.
    pub(crate) fn serve(&mut self, address: SocketAddr, threads: usize) -> io::Result<()> {
        if self.workers.is_closed() {
            return Ok(());
        }
        let listener = match self.listener.take().filter(|(bound, _)| *bound == address) {
            Some((_, listener)) => listener,
            None => {
                self.accepting.clear();
                net::bind(address)?
            }
        };
        let (_, listener) = self.listener.insert((address, listener));
        self.accepting.truncate(threads);
        while self.accepting.len() < threads {
            self.accepting.push(spawn_worker(&self.core, listener, &self.workers)?);
        }
        Ok(())
    }

    pub(crate) fn unbind(&mut self) {
        self.listener = None;
        self.accepting.clear();
    }

    /// Stops accepting for good, and returns the workers to wait for.
    pub(crate) fn close(&mut self) -> TaskTracker {
        self.unbind();
        self.workers.close();
        self.workers.clone()
    }
}

fn spawn_worker(core: &Arc<Core>, listener: &TcpListener, workers: &TaskTracker) -> io::Result<DropGuard> {
    let (core, listener, alive) = (core.clone(), listener.try_clone()?, workers.token());
    let stop = CancellationToken::new();
    let guard = stop.clone().drop_guard();
    let (started, outcome) = std::sync::mpsc::channel();
    thread::Builder::new().name("gate".into()).spawn(move || {
        let _alive = alive;
        let start = runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
            let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
            Ok((runtime, listener))
        });
        match start {
            Ok((runtime, listener)) => {
                let _ = started.send(Ok(()));
                let tasks = LocalSet::new();
                tasks.spawn_local(work(core.clone(), listener, stop));
                runtime.block_on(core.aborted.child_token().run_until_cancelled(tasks));
            }
            Err(error) => drop(started.send(Err(error))),
        }
    })?;
    outcome.recv().map_err(io::Error::other)?.map(|()| guard)
}

async fn work(core: Arc<Core>, listener: tokio::net::TcpListener, stop: CancellationToken) {
    let worker = Rc::new(Worker { retired: core.retired.child_token(), core, pool: Pool::default() });
    let connections = TaskTracker::new();
    let serve = |(stream, peer)| spawn_local(connections.track_future(connection::serve(worker.clone(), stream, peer)));
    let accept = async {
        while let Some(connection) = stop.run_until_cancelled(net::accept(&listener)).await {
            serve(connection);
        }
        // Closing the listener would reset the connections that the kernel has already completed.
        while let Some(Ok(connection)) = listener.accept().now_or_never() {
            serve(connection);
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    };
    tokio::select! {
        () = accept => {}
        () = worker.pool.maintain() => {}
    }
    worker.pool.clear();
}
