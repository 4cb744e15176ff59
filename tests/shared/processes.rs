//! Three processes on one quota, while Redis or one of them fails.

use std::{process::Command, thread::sleep};

use rustix::process::Signal;

use crate::{
    replica::{Plan, Replica, Starts},
    server::Redis,
    support::assert_within,
};

/// The time whose calls may come on top of the burst.
const SLACK: f64 = 0.05;

fn finish<const N: usize>(replicas: [Replica; N]) -> ([Starts; N], Starts) {
    let each = replicas.map(|replica| replica.finish().0);
    let all = Starts::of_all(&each);
    (each, all)
}

#[test]
#[ignore = "needs redis-server"]
fn one_busy_process_gets_the_whole_quota_and_three_share_it_evenly() {
    for (rate, burst) in [(20, None), (200, Some(20)), (3000, None)] {
        let redis = Redis::start();
        let first = Plan { burst, ..Plan::new(redis.url(), rate, 6.0) };
        let later = Plan { busy: 2.5..6.0, ..first.clone() };
        let (each, all) = finish([first.start(), later.start(), later.start()]);
        let rate = f64::from(rate);
        assert_within(all.rate(0.5..2.5) / rate, 0.9..=1.03);
        assert_within(all.rate(3.0..6.0) / rate, 0.9..=1.02);
        each.iter().for_each(|starts| assert_within(starts.rate(3.0..6.0) / rate, 0.27..=0.4));
        assert_within(all.largest_burst(rate), 1.0..=f64::from(burst.unwrap_or(1)) + SLACK * rate);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_process_of_dear_calls_gets_its_turns_among_cheap_ones_under_two_limits() {
    let redis = Redis::start();
    let cheap =
        Plan { cost: 2, burst: Some(200), and: Some(400), ..Plan::new(redis.url(), 1000, 3.0) };
    let dear = Plan { cost: 200, busy: 0.5..3.0, ..cheap.clone() };
    let ([dear, cheap @ ..], all) = finish([dear.start(), cheap.start(), cheap.start()]);
    let (dear, cheap) = (dear.rate(1.0..3.0), Starts::of_all(&cheap).rate(1.0..3.0));
    assert!(dear >= 1.5 && cheap >= 5.0, "{dear} dear and {cheap} cheap calls a second");
    assert_within(dear * 200.0 + cheap * 2.0, 800.0..=1150.0);
    assert_within(all.largest_burst(400.0), 1.0..=1.0 + SLACK * 400.0);
}

#[test]
#[ignore = "needs redis-server"]
fn estimates_that_are_4_times_too_high_are_settled_across_processes() {
    for burst in [None, Some(2000)] {
        let redis = Redis::start();
        let plan = Plan { cost: 400, refund: 300, burst, ..Plan::new(redis.url(), 5000, 4.0) };
        let (_, all) = finish([plan.start(), plan.start(), plan.start()]);
        assert_within(all.rate(1.0..4.0) * 100.0 / 5000.0, 0.9..=1.05);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn while_redis_is_killed_or_frozen_calls_go_on_at_their_share_and_then_return() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut redis = Redis::start();
        let plan = Plan { burst: Some(50), ..Plan::new(redis.url(), 200, 6.0) };
        let replicas = [plan.start(), plan.start(), plan.start()];
        sleep(plan.until(1.0));
        redis.signal(signal);
        sleep(plan.until(3.0));
        if signal == Signal::KILL {
            redis.restart()
        } else {
            redis.signal(Signal::CONT)
        }

        let (each, logs): (Vec<_>, Vec<_>) = replicas.into_iter().map(Replica::finish).unzip();
        for (starts, log) in each.iter().zip(logs) {
            assert_within(starts.rate(1.8..3.0), 18.0..=22.0);
            let longest_gap = starts.0.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max);
            assert_within(longest_gap, 0.0..=0.8);
            let count = |text| log.matches(text).count();
            assert_eq!((count("Redis failed"), count("Redis is back")), (1, 1), "{log}");
        }
        let all = Starts::of_all(&each);
        assert_within(all.rate(4.5..6.0), 180.0..=207.0);
        assert_within(all.largest_burst(200.0), 50.0..=2.0 * 50.0);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_loses_its_data_lets_one_more_burst_through() {
    let redis = Redis::start();
    let plan = Plan { burst: Some(50), ..Plan::new(redis.url(), 200, 3.0) };
    let replicas = [plan.start(), plan.start(), plan.start()];
    sleep(plan.until(1.0));
    redis.query::<()>(&["FLUSHALL"]);
    redis.query::<()>(&["SCRIPT", "FLUSH"]);
    let (_, all) = finish(replicas);
    assert_within(all.largest_burst(200.0), 90.0..=2.0 * 50.0 + SLACK * 200.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_process_that_is_killed_leaves_its_share_to_the_others() {
    let redis = Redis::start();
    let plan = Plan::new(redis.url(), 40, 3.5);
    let (killed, others) = (plan.start(), [plan.start(), plan.start()]);
    sleep(plan.until(1.0));
    drop(killed);
    assert_within(finish(others).1.rate(1.0..3.5), 36.0..=41.0);
}

#[test]
#[ignore = "needs redis-server and faketime"]
fn a_process_whose_clock_is_wrong_gets_the_same_share() {
    let redis = Redis::start();
    let plan = Plan::new(redis.url(), 200, 3.0);
    let at = |offset| {
        let mut command = Command::new("faketime");
        command.args(["--exclude-monotonic", "-f", offset]).arg(std::env::current_exe().unwrap());
        plan.start_with(command)
    };
    let (each, all) = finish([at("+1h"), at("-1h"), plan.start()]);
    each.iter().for_each(|starts| assert_within(starts.rate(0.5..3.0), 54.0..=80.0));
    assert_within(all.largest_burst(200.0), 1.0..=1.0 + SLACK * 200.0);
}

#[test]
#[ignore = "needs redis-server"]
fn processes_that_disagree_both_get_turns_and_a_total_between_their_rates() {
    let redis = Redis::start();
    let slow = Plan::new(redis.url(), 25, 3.0);
    let ([slow, fast], _) = finish([slow.start(), Plan { rate: 100, ..slow.clone() }.start()]);
    let (slow, fast) = (slow.rate(0.5..3.0), fast.rate(0.5..3.0));
    assert!(slow > 10.0 && fast > 10.0, "{slow} and {fast} calls a second");
    assert_within(slow + fast, 25.0..=100.0);
}
