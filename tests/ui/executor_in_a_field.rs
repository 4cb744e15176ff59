use taskwright::Executor;

struct Api {
    calls: Executor,
}

fn main() {}
