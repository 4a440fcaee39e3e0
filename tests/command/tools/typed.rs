//! What people type means what they meant, or is refused with its cause.

use super::remedies::typed;
use crate::common::{Scene, text};

/// Each of `older` must be less than `age`, and each of `younger` more.
#[track_caller]
fn compare_with_a_lock(age: &str, older: &[&str], younger: &[&str]) {
    let scene = Scene::new();
    assert_eq!(
        typed(&scene, &format!("anonlock run -f lock true; touch -d '{age} ago' lock")).0,
        0
    );
    for (limits, outcome) in [(older, "would remove lock\n"), (younger, "")] {
        for limit in limits {
            let line = format!("anonlock prune --dry-run --older-than '{limit}' lock");
            assert_eq!(typed(&scene, &line), (0, outcome.into()), "{limit}");
        }
    }
}

#[test]
fn units_may_have_any_letter_case() {
    let older = [
        "2H",
        "5S",
        "200MS",
        "1Min",
        "2Hours30MIN",
        "1.5H",
        "1E3",
        "179m",
        "2H30M",
        "1M1S",
        "0D5M",
    ];
    let younger = ["4H", "1D", "2H61M", "1month", "181MINUTES", "1Week", "INF"];
    compare_with_a_lock("3 hours", &older, &younger);
}

#[test]
fn durations_have_the_spellings_of_sleep_and_systemd() {
    let older =
        ["179m30", "2h 61", ".5min", "2 hours 59 min", "+5", "5.", "1e-3", "9µs", "2hrs5mins"];
    let younger = ["179m3600", "2h 7200", ".5day", "1e5s", "1 y", "1w 2d", "infinity"];
    compare_with_a_lock("3 hours", &older, &younger);
}

#[test]
fn a_duration_too_long_to_count_has_no_end() {
    let huge = ["18446744073709551615s 1000ms", "99999999999999999999999y", "1e999", "1e18 s 1e18"];
    compare_with_a_lock("40 years", &[], &huge);
    for time in huge {
        let output = Scene::new().output(&["-w", time, "--time-limit", time], "true");
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn what_is_no_duration_is_refused() {
    for time in
        ["", " ", "h", ".", "1 000", "1.2.3", "1,5", "1:30", "-1", "1m-30", "nan", "5x", "1h m"]
    {
        let output = Scene::new().output(&[&format!("--timeout={time}")], "true");
        assert_eq!(output.status.code(), Some(64), "{time}: {output:?}");
    }
}

#[test]
fn an_m_that_could_be_months_is_refused_with_both_spellings() {
    let scene = Scene::new();
    for line in [
        "run --time-limit 5M true",
        "run --time-limit 1 --kill-after 5M true",
        "run -w 5M true",
        "hold -w 5M 9 9>>lock",
        "wait -w 5M",
        "stop --kill-after 5M",
        "prune --older-than 5M",
        "stress --kill-every 5M",
    ] {
        let (status, said) = typed(&scene, &format!("anonlock {line}"));
        assert!(status == 64 && said.contains(" 5m ") && said.contains(" 5months"), "{said}");
    }
    for time in ["'5 M'", "1h30M", "1M2D", "1Y2M"] {
        let (status, said) = typed(&scene, &format!("anonlock run -w {time} true"));
        assert!(status == 64 && said.contains("months"), "{said}");
    }
}

#[test]
fn a_windows_line_end_spoils_no_number() {
    let scene = Scene::new();
    for option in ["-w", "-E"] {
        let output = scene.anonlock(&["wait", option, " 5\r"]).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
    for option in [
        "-j2\r",
        "-E 5",
        "--contenders=3\r",
        "--mode=600\r",
        "--time-limit=1h\r",
        "-j=2\r",
        "-E= 5",
    ] {
        let output = Scene::new().output(&[option], "true");
        assert!(output.status.success() && !text(&output.stderr).contains("invalid"), "{output:?}");
    }
}

#[test]
fn every_subcommand_refuses_a_name_or_a_path_that_ends_in_a_line_break() {
    for (end, cause) in [('\r', "carriage return"), ('\n', "line break")] {
        let scene = Scene::new();
        let mut lines =
            vec!["list $x".to_owned(), "prune $x".into(), "run --joblog $x true".into()];
        for option in ["-f", "--name"] {
            lines.push(format!("run {option} fine {option} $x true"));
            lines.extend(["dump", "wait", "stop", "stress"].map(|it| format!("{it} {option} $x")));
        }
        let refuses = |line: &str| {
            let (status, said) = typed(&scene, &format!("IFS=; x='x{end}'; {line}"));
            assert!(status == 64 && said.contains(cause), "{line}: {said}");
        };
        lines.iter().for_each(|line| refuses(&format!("anonlock {line}")));
        assert_eq!(scene.directory.path().read_dir().unwrap().count(), 0);
        refuses(r#"anonlock hold 9 9>>"$x""#);
        refuses(r#"mkdir "d$x"; export ANONLOCK_DIR="d$x"; anonlock run true"#);
    }
}
