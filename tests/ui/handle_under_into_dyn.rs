use taskwright::{DynExecutor, Executor, Fault};

fn main() {
    let _: DynExecutor<Fault> = Executor::tokio().with_handle(|_: Fault| ()).into_dyn();
}
