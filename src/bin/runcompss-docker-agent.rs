fn main() -> std::process::ExitCode {
    runcompss_docker::agent()
}
