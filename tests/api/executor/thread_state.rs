use std::{cell::Cell, rc::Rc};

use futures::{StreamExt, TryStreamExt, stream};
use taskwright::{Backoff, Executor, Fault, Promise};

use crate::support::*;

/// How many of this process's descriptors are open on `file`.
#[cfg(target_os = "linux")]
fn descriptors_on(file: &std::path::Path) -> usize {
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
    descriptors.filter(|fd| fd.path().read_link().is_ok_and(|target| target == file)).count()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn two_threads_open_two_sqlite_connections_and_shutdown_closes_both() {
    use rusqlite::Connection;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().canonicalize().unwrap().join("squares.db");
    let schema = "CREATE TABLE squares (n INTEGER, square INTEGER)";
    Connection::open(&file).unwrap().execute(schema, ()).unwrap();

    let (opened, holder) = (Count::default(), Holder::new());
    let (counted, path) = (opened.clone(), file.clone());
    let pool = Executor::thread_pool_with(2, move || {
        counted.hit();
        let connection = Connection::open(&path)?;
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA busy_timeout = 60000")?;
        Ok::<_, rusqlite::Error>(connection)
    });
    for hold in vec![holder.task(Ok(0)); 2] {
        pool.submit(|_: &mut Connection| anyhow::Ok(hold()?)).detach();
    }
    holder.holds(2).await;
    drop(holder);

    let insert = pool.bind(|connection, n: u32| {
        anyhow::Ok(connection.execute("INSERT INTO squares VALUES (?1, ?1 * ?1)", [n])?)
    });
    let inserted: Vec<_> = stream::iter(1..=200)
        .map(|n| insert.run(n))
        .buffer_unordered(64)
        .try_collect()
        .await
        .unwrap();
    assert_eq!((inserted, opened.get(), descriptors_on(&file)), (vec![1; 200], 2, 2));

    insert.shutdown().await;
    assert_eq!(descriptors_on(&file), 0);
    let sum =
        Connection::open(&file)
            .unwrap()
            .query_row("SELECT sum(square) FROM squares", (), |row| row.get(0));
    assert_eq!(sum, Ok(2_686_700));
}

#[tokio::test]
async fn the_state_need_not_be_send_and_is_made_anew_after_a_panic() {
    type State = (Rc<Cell<u32>>, Box<dyn Send>);
    let dropped = Count::default();
    let counted = dropped.clone();
    let pool = Executor::thread_pool_with(1, move || {
        Ok::<State, Fault>((Rc::default(), Box::new(counted.on_drop())))
    });
    let count = |state: &mut State| Outcome::Ok(state.0.replace(state.0.get() + 1));
    assert_eq!(Promise::collect([(); 3].map(|()| pool.submit(count))).await, Ok(vec![0, 1, 2]));
    assert_eq!(
        pool.run(|_: &mut State| Outcome::<u32>::Err(Oops::Task(1))).await,
        Err(Oops::Task(1))
    );
    assert_eq!((pool.run(count).await, dropped.get()), (Ok(3), 0));
    assert_eq!(pool.run(|_: &mut State| panic!("broken")).await, panicked::<u32>("broken"));
    assert_eq!((dropped.get(), pool.task().priority(1).run(count).await), (1, Ok(0)));
    drop(pool);
    eventually("the state is dropped with the pool", || dropped.get() == 2).await;
}

#[tokio::test]
async fn a_state_that_cannot_be_made_fails_only_the_task_that_needed_it() {
    let tries = Count::default();
    let pool = Executor::thread_pool_with(1, move || match tries.hit() as u32 {
        2 => panic!("in make_state"),
        tries @ ..=3 => Err(Oops::Task(tries)),
        tries => Ok(tries),
    });
    let read = |state: &mut u32| Outcome::Ok(*state);
    assert_eq!(pool.run(read).await, Err(Oops::Task(1)));
    assert_eq!(pool.run(read).await, panicked("in make_state"));
    let add = pool
        .with_retry(Backoff::default().sleep(ms(1)))
        .with_throttle(1)
        .bind(|state, n: u32| Outcome::Ok(*state + n));
    assert_eq!(add.boxed().submit(10).await, Ok(14));
    assert!(
        panic_of(|| Executor::thread_pool_with(0, || Outcome::Ok(0)))
            .contains("at least 1 thread, got 0")
    );
}

#[tokio::test]
async fn the_state_outlasts_the_time_after_which_a_plain_thread_retires() {
    let (plain, made) = (Executor::thread_pool(1), Count::default());
    let pool = Executor::thread_pool_with(1, move || Outcome::Ok(made.hit()));
    let read = |state: &mut usize| Outcome::Ok(*state);
    assert_eq!(pool.run(read).await, Ok(1));
    let exits = Count::default();
    plain.run(super::threads::watch_thread(&exits)).await.unwrap();
    eventually("the plain thread retires", || exits.get() == 1).await;
    assert_eq!(pool.run(read).await, Ok(1));
}

#[tokio::test]
async fn the_plain_bind_can_still_be_called_by_its_path() {
    let double = Executor::bind(Executor::sync(), |n: u32| Outcome::Ok(2 * n));
    assert_eq!(double.run(2).await, Ok(4));
}

#[tokio::test]
async fn the_state_is_dropped_in_the_runtime_that_it_was_made_in() {
    use tokio::runtime::Handle;
    let seen = Log::new();
    let log = seen.clone();
    let pool = Executor::thread_pool_with(1, move || {
        let log = log.clone();
        Outcome::Ok(OnDrop(move || log.push(Handle::current().id())))
    });
    assert_eq!(pool.bind(|_, n: u32| Outcome::Ok(n)).run(1).await, Ok(1));
    pool.shutdown().await;
    assert_eq!(seen.get(), [Handle::current().id()]);
}
