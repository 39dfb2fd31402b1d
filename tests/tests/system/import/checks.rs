//! Checkers and scripts.

use super::{Import, direct, of_body};

fn checked(checkers: &str) -> Import {
    of_body(&format!("real_server 10.0.1.1 80 {{\n{checkers}\n}}"))
}

#[test]
fn each_checker_keeps_its_target_its_test_and_its_own_default_timing() {
    let digest = "0123456789abcdef0123456789abcdef";
    let page =
        format!("HTTP_GET {{ url {{ path /up\ndigest {digest}\nregex \"all well\" }}\nnb_get_retry 3 }}");
    for (checker, parts) in [
        (
            "TCP_CHECK { }",
            &["kind = \"tcp\", interval = \"1m\"", "retry_interval = \"1s\"", "timeout = \"5s\"", "fall = 2"]
                [..],
        ),
        (
            "TCP_CHECK { connect_ip 10.9.9.9\nconnect_port 9\nretry 0 }",
            &["address = \"10.9.9.9\"", "port = 9,", "fall = 1"],
        ),
        ("TCP_CHECK { delay_before_retry 0.25 }", &["retry_interval = \"250ms\""]),
        (&page, &["path = \"/up\"", digest, "expect = \"all well\"", "retry_interval = \"3s\"", "fall = 4"]),
        ("PING_CHECK { }", &["kind = \"ping\""]),
        ("", &["check = \"none\""]),
    ] {
        let import = checked(checker);
        import.has(parts);
        import.is_exact();
    }
}

#[test]
fn what_a_checker_loses_is_listed() {
    for (checker, part, words) in [
        ("SMTP_CHECK { host { connect_port 25 } }", "port = 25, expect = \"220\"", "no HELO"),
        ("UDP_CHECK { payload 6 869\nrequire_reply 01 }", "send_hex = \"068609\"", "anywhere in the reply"),
        ("UDP_CHECK { }", "check = \"none\"", "silence"),
        ("HTTP_GET { url { path no-slash } }", "check = \"none\"", "not a URL path"),
        ("HTTP_GET { url { regex ok|fine\npath / } }", "kind = \"http\"", "only for plain text"),
        ("TCP_CHECK { connect_ip 203.0.113.10 }", "check = \"none\"", "is a VIP"),
        ("MISC_CHECK { misc_dynamic\nmisc_path /bin/load }", "status = [0, \"2-255\"]", "sets no weight"),
    ] {
        let import = checked(checker);
        import.has(&[part]);
        assert!(import.stderr.split_once("not carried over").unwrap().1.contains(words), "{}", import.stderr);
    }
}

#[test]
fn the_commonest_checks_are_the_services_and_other_backends_keep_their_own() {
    let import = of_body(
        "sorry_server 10.0.1.9 80\nreal_server 10.0.1.1 8080 { TCP_CHECK { } }\n\
         ~SEQ(N, 2, 3) real_server 10.0.1.${N} 80 { PING_CHECK { } }",
    );
    import.has(&[
        "\ncheck = { kind = \"ping\"",
        "{ address = \"10.0.1.1\", check = { kind = \"tcp\", port = 8080, ",
        "\n  \"10.0.1.2\",\n  \"10.0.1.3\",\n  { address = \"10.0.1.9\", backup = true, check = \"none\" }",
    ]);
    import.is_exact();
}

#[test]
fn scripts_keep_their_arguments_and_their_events() {
    let import = of_body(
        "delay_loop 7\nquorum_down '/opt/page \"all down\"'\nreal_server 10.0.1.1 80 {\nnotify_up /opt/up nobody\n\
         MISC_CHECK { misc_path \"/opt/check 10.0.1.1 'a b' #1\" }\nMISC_CHECK { misc_path /opt/bare lost\nmisc_timeout 2 }\n}",
    );
    import.has(&[
        "command = [\"/opt/page\", \"all down\"], on = \"down\", of = \"service\", initially = \"up\"",
        "command = [\"/opt/up\"], on = \"up\", initially = \"up\"",
        "command = [\"/opt/check\", \"10.0.1.1\", \"a b\", \"#1\"]",
        "timeout = \"7s\", rise = 1, fall = 1",
        "command = [\"/opt/bare\"]",
        "timeout = \"2s\"",
    ]);
    import.lists(&[("in:4", "unprivileged"), ("in:6", "as a user"), ("in:8", "ignores arguments")]);
    assert!(import.stderr.contains("warning: the config runs programs"), "{}", import.stderr);
}

#[test]
fn a_group_of_several_ports_is_probed_on_the_one_that_keepalived_checked() {
    let text = "virtual_server_group g {\n203.0.113.10 8443\n203.0.113.10 80\n}\n".to_owned()
        + &direct("group", "real_server 10.0.1.1 { TCP_CHECK { connect_port 80 } }")
            .replace("group 80", "group g");
    let import = Import::of_text("keepalived", text, "");
    import.has(&["[{ kind = \"syn\", port = 80, ", "{ kind = \"tcp\", port = 80, "]);
    assert!(import.stderr.contains("lb will hold the VIPs itself"));
}
