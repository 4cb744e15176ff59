use taskwright::Scheduler;

fn main() {
    let _ = Scheduler::new().spawn(async { 1_u32 });
}
