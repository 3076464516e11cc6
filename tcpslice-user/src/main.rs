fn main() -> std::process::ExitCode {
    tcpslice_user::cli::main()
}
