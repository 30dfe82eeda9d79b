fn main() {
    runcompss_docker::runcompss_docker()
}
