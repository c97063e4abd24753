# One node. docs/container.md says how to give it a swarm.
services:
  avidp2p:
    build: .
    image: avidp2p
    restart: unless-stopped
    # The node then knows the addresses at which others reach it, and its API stays on the machine's loopback.
    network_mode: host
    environment:
      AVIDP2P_JOIN: ${AVIDP2P_JOIN:-}
    volumes:
      # It holds the node's keys. `docker compose down --volumes` deletes them.
      - home:/var/lib/avidp2p
    stop_grace_period: 90s
    cap_drop: [ALL]
    ulimits:
      nofile: 65536
      core: 0

volumes:
  home:
