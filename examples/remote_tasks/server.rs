//! A service that squares numbers slowly: create a task, search the status of many, delete one.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::{delete, post},
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Status {
    Running,
    Done(u64),
    Failed,
}

#[derive(Default)]
pub struct Books {
    pub tasks: Vec<RemoteTask>,
    pub status_requests: usize,
    inputs_seen: HashSet<u64>,
}

pub struct RemoteTask {
    pub input: u64,
    pub searched: bool,
    pub deletes: usize,
    fails: bool,
    ends: Instant,
}

pub fn never_ends(input: u64) -> bool {
    input.is_multiple_of(100)
}

type Shared = State<Arc<Mutex<Books>>>;

pub fn router(books: Arc<Mutex<Books>>) -> Router {
    Router::new()
        .route("/tasks", post(create))
        .route("/tasks/search", post(search))
        .route("/tasks/{id}", delete(remove))
        .with_state(books)
}

async fn create(State(books): Shared, Json(input): Json<u64>) -> Json<usize> {
    let mut books = books.lock().unwrap();
    let fails = books.inputs_seen.insert(input) && input % 50 == 7;
    let ends = Instant::now() + Duration::from_millis(100 + input % 10 * 50);
    books.tasks.push(RemoteTask { input, searched: false, deletes: 0, fails, ends });
    Json(books.tasks.len() - 1)
}

async fn search(State(books): Shared, Json(ids): Json<Vec<usize>>) -> Json<Vec<Status>> {
    let mut books = books.lock().unwrap();
    books.status_requests += 1;
    let status = |id: usize| {
        let Some(task) = books.tasks.get_mut(id) else { return Status::Failed };
        task.searched = true;
        if never_ends(task.input) || Instant::now() < task.ends {
            Status::Running
        } else if task.fails {
            Status::Failed
        } else {
            Status::Done(task.input * task.input)
        }
    };
    Json(ids.into_iter().map(status).collect())
}

async fn remove(State(books): Shared, Path(id): Path<usize>) -> Json<bool> {
    Json(books.lock().unwrap().tasks.get_mut(id).map(|task| task.deletes += 1).is_some())
}
