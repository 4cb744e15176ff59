//! Loom's models of the crate's own synchronisation. `.ci/loom` runs them.
//!
//! They use the public API, except to stand in for a timer. `crate::util::sync` gives that code loom's
//! primitives, and `crate::util::runtime::spawn` gives its tasks to whichever of the model's threads
//! calls [`run_tasks`]. A task is polled only after it is woken, so a lost wake-up leaves it
//! unfinished.

mod executor;
mod promise;
mod scheduler;

use std::{
    cell::RefCell,
    mem::ManuallyDrop,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc,
    },
    task::{Context, Wake, Waker},
};

use futures::future::BoxFuture;
use tokio::runtime::{Builder, Handle};

use crate::util::Mutex;

/// Behind loom's mutex, so that loom also tries every order of waking and polling.
type Tasks = Mutex<Vec<(Arc<Woken>, BoxFuture<'static, ()>)>>;

thread_local! {
    /// Shared by a model's threads, which all run on the test's one real thread. What a failed
    /// model leaves here cannot be dropped outside it.
    static TASKS: RefCell<ManuallyDrop<Option<Rc<Tasks>>>> = RefCell::default();
}

fn tasks() -> Rc<Tasks> {
    TASKS.with_borrow(|tasks| Option::clone(tasks)).expect("this is inside a model")
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        let tasks = tasks();
        let _in_order = tasks.lock();
        self.0.store(true, SeqCst);
    }
}

pub(crate) fn spawn(_: &Handle, task: impl Future<Output = ()> + Send + 'static) {
    tasks().lock().push((Arc::new(Woken(true.into())), Box::pin(task)));
}

/// Spawns `future`, and gives a way to its output.
fn start<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> mpsc::Receiver<T> {
    let (sender, output) = mpsc::channel();
    spawn(&Handle::current(), async move { drop(sender.send(future.await)) });
    output
}

/// Polls woken tasks until there are none.
fn run_tasks() {
    let tasks = tasks();
    let next = || {
        let mut tasks = tasks.lock();
        let index = tasks.iter().position(|(woken, _)| woken.0.swap(false, SeqCst))?;
        Some(tasks.remove(index))
    };
    while let Some((woken, mut task)) = next() {
        let waker = Waker::from(Arc::clone(&woken));
        if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            tasks.lock().push((woken, task));
        }
    }
}

/// Runs what is left to run, and gives an output that must be there by then.
#[track_caller]
fn finished<T>(output: &mpsc::Receiver<T>) -> T {
    run_tasks();
    output.try_recv().expect("the task was never woken")
}

fn thread<T: Send + 'static>(
    f: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 18).spawn(f).unwrap()
}

/// Runs `first` and `second` on two threads, in every order.
fn race<A: Send + 'static, B>(
    first: impl FnOnce() -> A + Send + 'static,
    second: impl FnOnce() -> B,
) -> (A, B) {
    let first = thread(first);
    let second = second();
    (first.join().unwrap(), second)
}

fn model(body: fn()) {
    // Never driven: it only lends the code under test a handle and a clock.
    let runtime = Builder::new_current_thread().enable_time().build().unwrap();
    let _entered = runtime.enter();
    let mut loom = loom::model::Builder::new();
    loom.max_branches = 10_000;
    loom.check(move || {
        let whole = move || {
            TASKS.with_borrow_mut(|tasks| **tasks = Some(Rc::new(Mutex::new(Vec::new()))));
            body();
            run_tasks();
            assert!(tasks().lock().is_empty(), "a task is left");
        };
        thread(whole).join().unwrap();
    });
}
