fn main() {
    runcompss_docker::compss_docker_gen_image()
}
