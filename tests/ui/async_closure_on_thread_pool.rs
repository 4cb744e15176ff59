use taskwright::{Executor, Fault};

fn main() {
    let _ = Executor::thread_pool(2).submit(|| async { Ok::<_, Fault>(1) });
}
