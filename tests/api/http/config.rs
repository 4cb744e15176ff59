use std::time::Duration;

use taskwright::http::{ClientConfig, Rate};

use crate::support::{ms, secs};

fn from_toml(text: &str) -> Result<ClientConfig, String> {
    // toml's whole message quotes the line, which would name the field for us.
    toml::from_str(text).map_err(|error| error.message().to_owned())
}

fn from_json(text: &str) -> Result<ClientConfig, String> {
    serde_json::from_str(text).map_err(|error| error.to_string())
}

fn from_env(variables: &[(&str, &str)]) -> Result<ClientConfig, String> {
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    envy::prefixed("API_").from_iter(variables).map_err(|error| error.to_string())
}

fn rate(text: &str) -> Rate {
    text.parse().unwrap()
}

#[test]
fn the_defaults_are_those_of_an_empty_file() {
    let config = ClientConfig::default();
    assert_eq!(
        [from_toml(""), from_json("{}"), from_env(&[("HOME", "/")])],
        [(); 3].map(|()| Ok(config.clone()))
    );
    let ClientConfig { timeout, attempt_timeout, body_idle_timeout, .. } = config;
    assert_eq!([timeout, attempt_timeout, body_idle_timeout], [secs(30), secs(10), secs(300)]);
    assert_eq!(
        (config.max_attempts, config.max_concurrency, config.rate, config.burst),
        (8, 1000, None, None)
    );
}

#[test]
fn every_field_loads_from_toml_json_and_the_environment_as_people_save_them() {
    let mut expected = ClientConfig::default();
    expected.timeout = secs(90);
    expected.attempt_timeout = ms(500);
    expected.body_idle_timeout = secs(45);
    expected.max_attempts = 4;
    expected.max_concurrency = 20;
    expected.rate = Some(rate("5000/h"));
    expected.burst = Some(7);

    let toml = "timeout = '1m 30s'\nattempt_timeout = 0.5\nbody_idle_timeout = 45 # seconds\n\n\
                max_attempts = \"4\"  \nmax_concurrency=20\nrate = ' 5000 / Hour'\nburst = 7";
    let json = r#"{"timeout": "90S", "attempt_timeout": "500 ms", "body_idle_timeout": "45",
                   "max_attempts": 4.0, "max_concurrency": " 20 ", "rate": "5000/H", "burst": "7"}"#;
    for line_end in ["\n", "\r\n"] {
        let toml = toml.replace('\n', line_end);
        assert_eq!(from_toml(&toml), Ok(expected.clone()));
        assert_eq!(from_toml(&format!("\u{feff}{toml}{line_end}")), Ok(expected.clone()));
        assert_eq!(from_json(&json.replace('\n', line_end)), Ok(expected.clone()));
    }
    // An env file from Windows leaves a carriage return in each value, and Docker's keeps quotes.
    let variables = [
        ("API_TIMEOUT", "1M30S\r"),
        ("API_ATTEMPT_TIMEOUT", "\"500ms\""),
        ("API_BODY_IDLE_TIMEOUT", "45\r"),
        ("API_MAX_ATTEMPTS", "'4'\r"),
        ("API_MAX_CONCURRENCY", "20 "),
        ("API_RATE", "5000\u{a0}per hour\r"),
        ("API_BURST", "7\n"),
    ];
    assert_eq!(from_env(&variables), Ok(expected));
}

#[test]
fn a_duration_or_a_rate_can_be_written_in_many_ways() {
    let timeout = |text| from_env(&[("API_TIMEOUT", text)]).map(|config| config.timeout);
    for text in ["90", "90.0", "90s", "90 s", "90 Seconds", "1.5m", "1 min 30 sec", "90000MS"] {
        assert_eq!(timeout(text), Ok(Duration::from_secs(90)), "{text}");
    }
    for text in ["100/m", "100/MIN", " 100 / minute ", "100/60s", "100 / 1 min", "100 Per Minute"] {
        assert_eq!(text.parse(), Ok(rate("100/min")), "{text}");
    }
    for text in ["10/sec", "10/second", "10/1000ms"] {
        assert_eq!(text.parse(), Ok(rate("10/s")), "{text}");
    }
    assert_eq!(rate("1/day"), rate("1/24h"));
    assert_ne!(rate("10/s"), rate("10/ms"));
}

#[test]
fn a_rate_can_be_turned_off_in_every_format() {
    let default = Ok(ClientConfig::default());
    assert_eq!(from_json(r#"{"rate": null, "burst": null}"#), default);
    assert_eq!(from_toml("rate = 'None'"), default);
    assert_eq!(from_env(&[("API_RATE", ""), ("API_BURST", "\r")]), default);
}

#[test]
fn a_bad_value_gives_an_error_that_names_the_field() {
    let rows: [(&str, &[&str]); 8] = [
        (
            "timeout",
            &[
                "0",
                r#""0s""#,
                "-1",
                r#""soon""#,
                r#""""#,
                r#""NaN""#,
                "1e300",
                "true",
                "[30]",
                r#""1,5s""#,
            ],
        ),
        ("attempt_timeout", &["0", "31", r#""1h""#]),
        ("body_idle_timeout", &["0.0", r#""5 mins!""#, r#""99999999999999999999h""#]),
        ("max_attempts", &["0", "-1", "2.5", r#""three""#, "4294967296", "{}"]),
        ("max_concurrency", &["0", r#""1,000""#]),
        (
            "rate",
            &[
                "10",
                r#""0/s""#,
                r#""10/0s""#,
                r#""10/""#,
                r#""/s""#,
                r#""0.5/s""#,
                r#""10/fortnight""#,
                "false",
            ],
        ),
        ("burst", &["0", "5"]),
        ("timout", &["30"]),
    ];
    for (field, values) in rows {
        for value in values {
            let errors = [
                from_toml(&format!("{field} = {value}")),
                from_json(&format!(r#"{{"{field}": {value}}}"#)),
                from_env(&[(&format!("API_{}", field.to_uppercase()), value.trim_matches('"'))]),
            ];
            for error in errors {
                let error = error.expect_err(&format!("{field} = {value}"));
                assert!(error.contains(&format!("`{field}`")), "{field} = {value}: {error}");
            }
        }
    }
}

#[test]
fn a_short_timeout_needs_no_attempt_timeout_and_the_largest_values_work() {
    assert_eq!(from_toml("timeout = 2").unwrap().timeout, secs(2));
    from_toml("rate = '4294967295/ns'\nburst = 4294967295\ntimeout = '500 years'").unwrap();
    from_toml("rate = '1/500 years'\nmax_attempts = 4294967295").unwrap();
}

#[test]
fn a_file_with_one_wrong_config_does_not_load_and_the_error_shows_which() {
    let file = "[search]\nrate = '9/s'\n\n[billing]\nmax_attempts = 0\n";
    let error =
        toml::from_str::<std::collections::HashMap<String, ClientConfig>>(file).unwrap_err();
    assert!(error.message().contains("`max_attempts`"), "{error}");
    assert!(file[error.span().unwrap()].starts_with("[billing]"), "{error}");
}
