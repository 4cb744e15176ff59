use std::time::Duration;
use futures::future::BoxFuture;
use taskwright::{Fault, Scheduler};

fn controller() -> Scheduler {
    Scheduler::builder().limit_per_key(1).pending_limit(None).build()
}

fn reconcile(jobs: Scheduler, id: u64) -> BoxFuture<'static, Result<(), Fault>> {
    Box::pin(async move {
        println!("reconciling {id}");
        let again = reconcile(jobs.clone(), id);
        match jobs.job().key(id).after(Duration::from_secs(60)).try_spawn_unique(again) {
            Ok(_) | Err(Fault::Closed) => Ok(()),
            Err(fault) => Err(fault),
        }
    })
}
