# For hosts whose own MTU is 1450, as on most OpenStack clouds. For another, set MTU to the hosts'
# figure: Docker takes the overlay's 50 bytes off by itself.
networks:
  default:
    driver_opts:
      com.docker.network.driver.mtu: ${MTU:-1450}
