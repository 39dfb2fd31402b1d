//! `lb top`, in a real terminal.

use std::time::Duration;

use lb_tests::{Bench, Datagrams, Family, Process, SMALL, Signal, Stream, VIP, binary, pool, wait_for};

/// A shell at 80×24, in a tmux server of its own.
struct Terminal<'a> {
    bench: &'a Bench,
    _server: Process,
}

impl<'a> Terminal<'a> {
    fn with_top(bench: &'a Bench) -> Self {
        let mut command = bench.balancer.wrapper("tmux");
        command.args("-D -u -f /dev/null -S tmux.sock".split(' ')).env("LC_ALL", "C.UTF-8");
        let mut server = Process::start(&mut command, &bench.balancer.file("tmux.log")).unwrap();
        server.wait_for("tmux", || bench.balancer.file("tmux.sock").exists().then_some(())).unwrap();
        let terminal = Self { bench, _server: server };
        terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", "sh"]);
        terminal.start_top();
        terminal
    }

    fn start_top(&self) {
        let top =
            format!(r#"sh -c 'echo $$ > pid; exec "$0" top --interval 100ms' '{}'"#, binary().display());
        self.press(&[&format!("clear; {top}; echo ended with $?"), "Enter"]);
        self.shows(&["q quit"]);
    }

    #[track_caller]
    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = self.bench.balancer.wrapper("tmux");
        let output = command.args(["-N", "-u", "-S", "tmux.sock"]).args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn press(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    /// Waits for a screen, given with each run of spaces as one.
    #[track_caller]
    fn until(&self, holds: impl Fn(&str) -> bool) -> String {
        let mut screen = String::new();
        let waited = wait_for("the screen", Duration::from_secs(20), || {
            screen = self.tmux(&["capture-pane", "-p"]);
            let lines = screen.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
            Ok(holds(&lines.collect::<Vec<_>>().join("\n")).then_some(()))
        });
        assert!(waited.is_ok(), "the screen stays at:\n{screen}");
        screen
    }

    #[track_caller]
    fn shows(&self, parts: &[&str]) -> String {
        self.until(|screen| parts.iter().all(|part| screen.contains(part)))
    }

    fn pid(&self) -> i32 {
        std::fs::read_to_string(self.bench.balancer.file("pid")).unwrap().trim().parse().unwrap()
    }
}

#[test]
fn rates_health_drains_and_drops_show_at_80_by_24() {
    let check = "check = { kind = 'syn', interval = '100ms', timeout = '2s' }";
    let mut bench = Bench::serving(Family::V4, 3, 3, check);
    bench.servers[2] = None;
    bench.await_backend(2, |it| it.slots == 0);
    let terminal = Terminal::with_top(&bench);
    terminal.shows(&["2 of 3 up, 1 down eth0 native", "web 10.0.1.3 down 0.0%", "packets/s 0 "]);
    terminal.press(&["End"]);
    terminal.shows(&["10.0.1.3: the syn check", "connection refused"]);

    let held = bench.crowd(40);
    let flows = held.spread(3)[0];
    bench.lb("backend drain 10.0.1.1");
    terminal.shows(&[
        &format!("web 10.0.1.1 draining 0.0% {flows} "),
        &format!("{flows} of {flows} flows left on 10.0.1.1 in web"),
    ]);
    let stream = Stream::start(Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 2));
    terminal.until(|screen| {
        let is_busy = |start| screen.lines().any(|it| it.starts_with(start) && it.contains('█'));
        is_busy("packets/s") && is_busy("web 10.0.1.2 up 100.0%") && !screen.contains("packets/s 0 ")
    });
    stream.finish();

    bench.lb("backend drain 10.0.1.2 --force");
    Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 1).impatient().exchange(b"lost");
    terminal.shows(&["drops no_backend 0/s (1)"]);
    terminal.press(&["d"]);
    terminal.shows(&["DROP REASON", "no_backend 0 1 ", "No backend of the service can take new flows."]);
}

#[test]
fn a_thousand_backends_scroll_sort_and_filter_at_any_size() {
    let mut bench = Bench::new(Family::V4, 1);
    let many: Vec<_> = (0..999).map(|it| format!("10.0.{}.{}", 100 + it / 200, 1 + it % 200)).collect();
    let silent = format!("[[service]]\nname = '大池'\nvip = '{}:81'\nbackends = {many:?}\n", VIP.0);
    bench.write_config(&format!("{SMALL}{silent}{}", bench.web(&pool(Family::V4, 0..1))));
    bench.start();
    let (_held, terminal) = (bench.crowd(7), Terminal::with_top(&bench));
    let first_row = |start: &'static str| {
        terminal.until(|screen| screen.lines().nth(5).is_some_and(|row| row.starts_with(start)));
    };
    terminal.shows(&["1 of 1000 up, 999 down", "\n1/1000"]);
    first_row("大池 10.0.100.1 down");
    terminal.press(&["PageDown", "Down"]);
    terminal.shows(&["\n18/1000", "10.0.100.18: "]);
    terminal.press(&["End"]);
    let screen = terminal.shows(&["1000/1000", "web 10.0.1.1 up 100.0% 7 "]);
    // Each of the name's two letters takes two cells.
    assert!(screen.contains("\n大池     10.0.104.199") && screen.contains("\nweb      10.0.1.1"), "{screen}");
    terminal.press(&["ssss"]);
    terminal.shows(&["FLOWS▾"]);
    first_row("web 10.0.1.1");
    terminal.press(&["/down 103.20", "Enter"]);
    terminal.shows(&["\n1/2 ", "10.0.103.20 ", "10.0.103.200 "]);
    terminal.press(&["Escape"]);
    terminal.shows(&["\n1/1000"]);
    for (width, height, words) in [("1", "1", "l"), ("30", "6", "10.0.1.1 up"), ("200", "60", "10.0.100.50 ")]
    {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
        terminal.shows(&[words]);
    }
}

#[test]
fn it_outlives_the_daemon_and_always_gives_the_terminal_back() {
    let mut bench = Bench::serving(Family::V4, 1, 1, "");
    let daemon = bench.daemon.take().unwrap();
    let terminal = Terminal::with_top(&bench);
    daemon.stop(Signal::SIGKILL).unwrap();
    terminal.shows(&["retrying: no daemon is listening", "web 10.0.1.1"]);
    let daemon = bench.balancer.run("--config lb.toml").unwrap();
    terminal.shows(&["lb top 1 of 1 up"]);
    // Keys and signals must work while an answer is awaited.
    daemon.signal(Signal::SIGSTOP).unwrap();
    for key in [Some("q"), Some("C-c"), None] {
        match key {
            Some(key) => terminal.press(&[key]),
            None => {
                nix::sys::signal::kill(nix::unistd::Pid::from_raw(terminal.pid()), Signal::SIGTERM).unwrap();
            }
        }
        terminal.shows(&["ended with 0"]);
        assert_eq!(terminal.tmux(&["display-message", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
        terminal.press(&["stty -a", "Enter"]);
        terminal.shows(&["isig icanon"]);
        daemon.signal(Signal::SIGCONT).unwrap();
        terminal.start_top();
    }
    let command_line = format!("/proc/{}/cmdline", terminal.pid());
    terminal.tmux(&["kill-session"]);
    lb_tests::eventually("it to end with its terminal", || {
        std::fs::read(&command_line).unwrap_or_default().is_empty()
    });
}

#[test]
fn without_a_terminal_it_prints_json_or_refuses() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.refusal("top --json").says(1, "no daemon is listening");
    bench.configure(&pool(Family::V4, 0..1));
    bench.start();
    bench.refusal("top").says(2, "needs a terminal");
    bench.refusal("top --count 1").says(2, "add --json");
    bench.refusal("top --json --interval 1ms").says(2, "100ms to 1h");
    bench.refusal("top --json --service wbe").says(1, "did you mean \"web\"");
    let stream = Stream::start(Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 2));
    let printed = bench.lb("top --json --interval 200ms --count 3");
    stream.finish();
    let lines: Vec<serde_json::Value> = printed.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!(lines.len(), 3);
    assert!(lines.iter().any(|it| it["per_second"]["packets"].as_f64().unwrap() > 0.0), "{printed}");
    assert!(lines.iter().all(|it| it["backends"][0]["per_second"] == it["per_second"]), "{printed}");
}
