fn main() -> std::process::ExitCode {
    vccv_user::daemon::main()
}
