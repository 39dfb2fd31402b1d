fn main() -> std::process::ExitCode {
    lb_userspace::internal::main()
}
