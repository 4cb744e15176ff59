use taskwright::http::Plan;

use super::*;

fn from_toml(text: &str) -> Result<ServerConfig, String> {
    // toml's whole message quotes the line, which would name the field for us.
    toml::from_str(text).map_err(|error| error.message().to_owned())
}

#[test]
fn the_defaults_are_those_of_an_empty_file() {
    let config = ServerConfig::default();
    assert_eq!(from_toml(""), Ok(config.clone()));
    assert_eq!(from_toml("max_concurrency_per_client = ''"), Ok(config.clone()));
    assert_eq!([config.timeout, config.body_idle_timeout], [secs(30); 2]);
    assert_eq!((config.max_concurrency, config.max_concurrency_per_client), (1000, None));
    assert_eq!((config.rate, config.burst, config.plans.len()), (None, None, 0));
}

#[test]
fn every_field_loads_from_toml_json_and_the_environment_as_people_save_them() {
    let mut expected = ServerConfig::default();
    expected.timeout = secs(90);
    expected.max_concurrency = 20;
    expected.max_concurrency_per_client = Some(3);
    expected.body_idle_timeout = ms(500);
    expected.rate = Some("5000/h".parse().unwrap());
    expected.burst = Some(7);
    let variables = [
        ("TIMEOUT", "1M 30S\r"),
        ("MAX_CONCURRENCY", "20 "),
        ("MAX_CONCURRENCY_PER_CLIENT", "'3'"),
        ("BODY_IDLE_TIMEOUT", "0.5"),
        ("RATE", "\"5000 / Hour\""),
        ("BURST", "7"),
    ];
    let variables = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
    assert_eq!(envy::from_iter(variables), Ok(expected.clone()));

    let mut pro = Plan::default();
    pro.rate = Some("10/s".parse().unwrap());
    pro.burst = Some(50);
    expected.plans = [("pro".to_owned(), pro), ("Our staff".to_owned(), Plan::default())].into();
    let toml = "timeout = '1m 30s'\nmax_concurrency = \"20\"\nmax_concurrency_per_client=3\n\
                body_idle_timeout = '500 ms'\nrate = ' 5000/H'\nburst = 7\n\n\
                [plans.pro]\nrate = '10 per second'\nburst = '50'\n[plans.'Our staff']\nrate = 'None'";
    let json = r#"{"timeout": 90, "max_concurrency": 20, "max_concurrency_per_client": "3",
                   "body_idle_timeout": 0.5, "rate": "5000/h", "burst": 7,
                   "plans": {"pro": {"rate": "10/S", "burst": 50}, "Our staff": {"rate": "none"}}}"#;
    for line_end in ["\n", "\r\n"] {
        assert_eq!(from_toml(&toml.replace('\n', line_end)), Ok(expected.clone()));
        let from_json: ServerConfig = serde_json::from_str(&json.replace('\n', line_end)).unwrap();
        assert_eq!(from_json, expected);
    }
}

#[test]
fn a_bad_value_gives_an_error_that_names_its_field() {
    for (toml, field) in [
        ("timeout = 0", "`timeout`"),
        ("timeout = 'soon'", "`timeout`"),
        ("max_concurrency = 0", "`max_concurrency`"),
        ("max_concurrency = -1", "`max_concurrency`"),
        ("max_concurrency_per_client = 0", "`max_concurrency_per_client`"),
        ("max_concurrency_per_client = 1001", "`max_concurrency_per_client`"),
        ("max_concurrency_per_client = 'none'", "`max_concurrency_per_client`"),
        ("body_idle_timeout = '0s'", "`body_idle_timeout`"),
        ("rate = 100", "`rate`"),
        ("rate = '0/s'", "`rate`"),
        ("burst = 5", "`burst`"),
        ("rate = '1/s'\nburst = 0", "`burst`"),
        ("max_connections = 5", "`max_connections`"),
        ("plans = 5", "`plans`"),
        ("plans.free.rate = '1/s'", "invalid `rate`: it is needed beside `plans`"),
        ("plans.pro = '10/s'", "`plans.pro`"),
        ("[plans.pro]", "`rate`"),
        ("plans.pro.burst = 5", "`rate`"),
        ("plans.pro.rate = 'fast'", "`rate`"),
        ("rate = '1/s'\nplans.pro.rate = ''", "`rate`: it is empty"),
        ("plans.pro = { rate = '1/s', brust = 5 }", "`brust`"),
        ("plans.pro = { rate = '1/s', burst = 0 }", "`plans.pro.burst`"),
        ("plans.pro = { rate = 'none', burst = 5 }", "`plans.pro.burst`"),
    ] {
        let error = from_toml(toml).expect_err(toml);
        assert!(error.contains(field), "{toml}: {error}");
        assert!(error.contains("plans.pro") || !toml.contains("plans.pro"), "{toml}: {error}");
    }
}

#[test]
fn a_plan_with_a_null_rate_is_not_taken_for_one_with_no_limit() {
    let json = r#"{"rate": "1/s", "plans": {"pro": {"rate": null}}}"#;
    let error = serde_json::from_str::<ServerConfig>(json).unwrap_err().to_string();
    assert!(error.contains("in `plans.pro`: invalid `rate`: it is empty"), "{error}");
}

#[test]
fn an_error_in_a_plan_points_at_that_plan() {
    let file = "rate = '1/s'\n[plans.free]\nrate = '2/s'\n[plans.pro]\nrate = '3/s'\nbrust = 3\n";
    let error = toml::from_str::<ServerConfig>(file).unwrap_err();
    assert!(file[error.span().unwrap()].starts_with("[plans.pro]"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn extreme_values_work() {
    let most = format!(
        "timeout = '100000years'\nbody_idle_timeout = 1e18\nmax_concurrency = '{}'\nrate = '{}/ns'\n\
         plans.slow = {{ rate = '1/1000years', burst = {1} }}",
        usize::MAX,
        u32::MAX
    );
    for toml in [&most, "max_concurrency = 1\nbody_idle_timeout = '1ns'\nrate = '1/1000years'"] {
        let app = App::under(&policy(toml));
        assert_eq!(app.get("/endless", "ada").await.status(), 200, "{toml}");
        assert_eq!(app.served(1, &[("key", "bob"), ("plan", "slow")]).await, 1, "{toml}");
    }
    assert_eq!(App::under(&policy("timeout = '1ns'")).get("/hang", "ada").await.status(), 504);
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_fails_changes_nothing() {
    let policy = policy("rate = '2/h'");
    let mut bad = config("rate = '9/h'\nmax_concurrency = 5\nplans.pro.rate = '1/s'");
    bad.plans.get_mut("pro").unwrap().burst = Some(0);
    assert!(ServerPolicy::new("api", bad.clone(), |_| Options::new()).is_err());
    policy.reload(bad).unwrap_err();
    assert_eq!(App::under(&policy).served(9, &[("key", "ada")]).await, 2);
    assert_eq!(policy.snapshot().layers().last().unwrap().limit(), Some(1000));
}

#[test]
fn a_reload_that_lifts_every_rate_warns() {
    let (events, policy) = (Events::capture(), policy(""));
    for toml in ["", "rate = '2/h'", "rate = '3/h'", "", ""] {
        policy.reload(config(toml)).unwrap();
    }
    events.assert_count(1, &["WARN", "no rate limit now"]);
}
