//! Files with mistakes that keepalived runs all the same.

use super::{Import, direct, of_body};

const SERVER: &str = "real_server 10.0.1.1 80 { TCP_CHECK { } }";

#[test]
fn a_line_that_keepalived_ignores_changes_nothing_and_is_listed() {
    let plain = of_body(SERVER).config;
    let of_server = |line: &str| format!("real_server 10.0.1.1 80 {{ {line}\nTCP_CHECK {{ }} }}");
    let of_check = |line: &str| format!("real_server 10.0.1.1 80 {{ TCP_CHECK {{ {line}\n}} }}");
    let above = |line: &str| format!("{line}\n{SERVER}");
    for (body, words) in [
        (above("lb_algo balance"), "no such scheduler"),
        (above("lb_algo RR"), "no such scheduler"),
        (above("lb_kind nat"), "in capitals"),
        (above("Delay_Loop 1"), "did you mean delay_loop?"),
        (above("delay_loop -1"), "it takes seconds"),
        (above("delay_loop 0"), "above 0"),
        (above("nat_mask 255.255.255.0"), "no such keyword"),
        (above("persistence_timeout 0"), "from 1 to"),
        (above("persistence_timeout 50;"), "from 1 to"),
        (above("retry 0"), "from 1 to"),
        (above("sh-port"), "no line above"),
        (above("ops"), "only for UDP"),
        (of_server("lb_kind NAT"), "no such keyword"),
        (of_server("weigth 5"), "did you mean weight?"),
        (of_server("weight -5"), "from 0 to"),
        (of_server("HTTP_GET { }"), "has no url"),
        (of_check("nb_get_retry 3"), "the keyword here is retry"),
        (of_check("connect_port 70000"), "from 1 to 65535"),
    ] {
        let import = of_body(&body);
        assert_eq!(import.config, plain, "{body}");
        import.lists(&[("in:3", words)]);
        import.is_exact();
    }
}

#[test]
fn a_value_is_read_as_far_as_keepalived_reads_it() {
    let import = of_body(
        "lb_algo wrr // in turn\nweight 7\nreal_server 10.0.1.1/24 80; {\nweight 3;\n}\nreal_server 10.0.1.2 80 { }",
    );
    import.has(&["round-robin", "\"10.0.1.1\", weight = 3", "\"10.0.1.2\", weight = 7"]);
    import.lists(&[("in:3", "ignores \"// in turn\""), ("in:5", "ignores \"/24\""), ("in:6", "\"3;\" as 3")]);
    import.is_exact();
}

#[test]
fn a_method_in_lower_case_leaves_nat_and_that_of_the_forks_is_fullnat() {
    for (method, mode, words) in [
        ("dr", "nat", "the default is NAT"),
        ("FNAT", "fullnat", "forks"),
        ("TUN type gue", "ipip", "runs IPIP"),
    ] {
        let text = direct("203.0.113.10", SERVER).replace("DR", method);
        let import = Import::of_text("keepalived", text, "");
        import.has(&[&format!("mode = \"{mode}\"")]);
        import.lists(&[("in:2", words)]);
    }
}

#[test]
fn a_virtual_server_that_keepalived_does_not_run_is_not_served() {
    let text = direct("203.0.113.1", "")
        + &direct("203.0.113.2", SERVER).replace("virtual", "Virtual")
        + &direct("203.0.113.3", SERVER);
    let import = Import::of_text("keepalived", text, "");
    import.lacks(&["203.0.113.1", "203.0.113.2"]);
    import.lists(&[("in:1", "no real_server"), ("in:6", "only in lower case")]);
}

#[test]
fn what_keepalived_reads_in_a_way_that_nobody_means_is_listed_as_a_change() {
    let import =
        of_body("delay_loop 6s\nreal_server 10.0.1.1 80 {\ntcp_check { }\n}\nreal_server 10.0.1.2 80");
    let (_, changes) = import.stderr.split_once("not carried over").unwrap();
    for words in ["microseconds", "did you mean TCP_CHECK?", "it has no { }"] {
        assert!(changes.contains(words), "{words}: {changes}");
    }
}
