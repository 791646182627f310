fn main() -> std::process::ExitCode {
    vccv_user::ctl::main()
}
