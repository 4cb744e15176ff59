use taskwright::{DynExecutor, Executor, Fault};

fn main() {
    let _: DynExecutor<Fault> = Executor::tokio().with_map(|n: u32| n + 1).with_throttle(1).into_dyn();
}
