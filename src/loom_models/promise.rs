use super::{finished, model, race, run_tasks, start};
use crate::{Fault, Promise, promise::channel};

#[test]
fn two_resolvers() {
    model(|| {
        let (first, handle) = channel::<u32, Fault>();
        let (second, outcome) = (first.clone(), start(handle));
        let set_second = move || (run_tasks(), second.set_value(2).is_ok()).1;
        let won = race(move || first.set_value(1).is_ok(), set_second);
        let ended = (won, finished(&outcome));
        assert!(matches!(ended, ((true, false), Ok(1)) | ((false, true), Ok(2))), "{ended:?}");
    });
}

#[test]
fn a_reader_leaves_while_shared_work_ends() {
    model(|| {
        let (resolver, handle) = channel::<u32, Fault>();
        let shared = handle.share();
        let staying = start(shared.clone());
        let look_once = move || drop(futures::FutureExt::now_or_never(shared));
        run_tasks();
        race(move || (resolver.set_value(1).unwrap(), run_tasks()), look_once);
        assert_eq!(finished(&staying), Ok(1));
    });
}
