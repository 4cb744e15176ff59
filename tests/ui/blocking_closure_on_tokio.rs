use taskwright::Executor;

fn main() {
    let _ = Executor::tokio().submit(|| std::fs::read("notes.txt"));
}
