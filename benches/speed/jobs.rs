//! The scheduler against the usual recipe and a `JoinSet`.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use taskwright::Scheduler;
use tokio::{
    runtime::Runtime,
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use crate::support::{Row, jobs::Recipe, time_main, time_task, two_workers, wait_once};

const JOBS: usize = 200_000;
const LIMIT: usize = 100;

static FINISHED: AtomicUsize = AtomicUsize::new(0);

/// Makes one job.
trait Work: Fn() -> Self::Job + Clone + Send + 'static {
    type Job: Future<Output = ()> + Send + 'static;
}

impl<F: Fn() -> J + Clone + Send + 'static, J: Future<Output = ()> + Send + 'static> Work for F {
    type Job = J;
}

async fn ready() {
    FINISHED.fetch_add(1, Ordering::Relaxed);
}

async fn waits_once() {
    wait_once().await;
    ready().await;
}

async fn yields() {
    tokio::task::yield_now().await;
    ready().await;
}

/// Asks another task, and waits for its answer.
async fn asks(questions: mpsc::UnboundedSender<oneshot::Sender<()>>) {
    let (question, answer) = oneshot::channel();
    questions.send(question).unwrap();
    answer.await.unwrap();
    ready().await;
}

async fn scheduler(job: impl Work) {
    let scheduler = Scheduler::builder().limit(LIMIT).build();
    for _ in 0..JOBS {
        scheduler.spawn(job()).await.unwrap();
    }
    scheduler.wait_and_close(Duration::MAX).await.unwrap();
}

async fn recipe(job: impl Work) {
    let recipe = Recipe::new(LIMIT);
    for _ in 0..JOBS {
        recipe.spawn(job());
    }
    recipe.wait().await;
}

async fn join_set(job: impl Work) {
    let mut running = JoinSet::new();
    for _ in 0..JOBS {
        if running.len() == LIMIT {
            running.join_next().await.unwrap().unwrap();
        }
        running.spawn(job());
    }
    running.join_all().await;
}

async fn await_each_of_scheduler() {
    let (scheduler, mut jobs) = (Scheduler::builder().limit(LIMIT).build(), Vec::new());
    for _ in 0..JOBS {
        jobs.push(scheduler.spawn(yields()).await.unwrap());
    }
    for job in jobs {
        job.await.unwrap();
    }
}

async fn await_each_of_recipe() {
    let recipe = Recipe::new(LIMIT);
    for task in Vec::from_iter((0..JOBS).map(|_| recipe.spawn(yields()))) {
        task.await.unwrap();
    }
}

fn compare(name: &str, at_most: f64, ours: impl Fn() -> f64, peer: impl Fn() -> f64) {
    let checked = |nanos| {
        assert_eq!(FINISHED.swap(0, Ordering::Relaxed), JOBS);
        nanos
    };
    Row { name, rounds: 15, at_most: Some(at_most) }
        .compare(|| checked(ours()), || checked(peer()));
}

/// The main future has a thread of its own, so each wake of it crosses threads. A `JoinSet` kept at
/// a limit wakes its spawner for each job, and the scheduler only when its queue is full.
fn from_main(runtime: &Runtime, kind: &str, job: impl Work) {
    let ours = || time_main(runtime, JOBS, scheduler(job.clone()));
    let name = &format!("jobs from main, {kind} / tracker, semaphore, token");
    compare(name, 0.5, ours, || time_main(runtime, JOBS, recipe(job.clone())));
    let name = &format!("jobs from main, {kind} / JoinSet kept at 100");
    compare(name, 0.8, ours, || time_main(runtime, JOBS, join_set(job.clone())));
}

fn from_a_task(runtime: &Runtime, kind: &str, job: impl Work) {
    compare(
        &format!("jobs from a task, {kind} / JoinSet kept at 100"),
        1.2,
        || time_task(runtime, JOBS, scheduler(job.clone())),
        || time_task(runtime, JOBS, join_set(job.clone())),
    );
}

pub fn run() {
    let runtime = &two_workers();
    from_main(runtime, "that wait once", waits_once);
    from_main(runtime, "ready at once", ready);

    let (questions, mut asked) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
    runtime.spawn(async move {
        while let Some(question) = asked.recv().await {
            question.send(()).unwrap();
        }
    });
    from_a_task(runtime, "that wait once", waits_once);
    from_a_task(runtime, "that yield", yields);
    from_a_task(runtime, "on a channel", move || asks(questions.clone()));
    compare(
        "jobs from a task, each awaited / tracker, semaphore, token",
        0.8,
        || time_task(runtime, JOBS, await_each_of_scheduler()),
        || time_task(runtime, JOBS, await_each_of_recipe()),
    );
}
