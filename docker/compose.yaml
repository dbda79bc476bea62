# Three federated areas and a rooter, each with a broker of its own.
#   docker/configure && docker compose -f docker/compose.yaml up --build --wait
# Only folders are mounted: the mount of a single file keeps the old one when an editor replaces it.
name: disco

x-broker: &broker
  image: rabbitmq:4.3-management-alpine
  restart: unless-stopped
  healthcheck:
    # RabbitMQ opens this port last. Its own tools, run as root, could make a cookie that it cannot read.
    test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/5672"]
    interval: 5s
    timeout: 5s
    start_period: 120s

# A node starts without its broker and retries, so it depends on nothing.
x-node: &node
  build: {context: .., dockerfile: docker/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  core:
    <<: *node
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["core:/var/lib/disco", "./secrets/core:/run/secrets:ro"]
  broker-core:
    <<: *broker
    volumes: ["./rabbitmq:/etc/rabbitmq:ro", "./secrets/broker-core:/run/secrets:ro"]

  a:
    <<: *node
    ports: ["127.0.0.1:8081:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6653:6653"]
    volumes: ["a:/var/lib/disco", "./secrets/a:/run/secrets:ro"]
  broker-a:
    <<: *broker
    volumes: ["./rabbitmq:/etc/rabbitmq:ro", "./secrets/broker-a:/run/secrets:ro"]

  b:
    <<: *node
    ports: ["127.0.0.1:8082:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6654:6653"]
    volumes: ["b:/var/lib/disco", "./secrets/b:/run/secrets:ro"]
  broker-b:
    <<: *broker
    volumes: ["./rabbitmq:/etc/rabbitmq:ro", "./secrets/broker-b:/run/secrets:ro"]

  c:
    <<: *node
    ports: ["127.0.0.1:8083:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6655:6653"]
    volumes: ["c:/var/lib/disco", "./secrets/c:/run/secrets:ro"]
  broker-c:
    <<: *broker
    volumes: ["./rabbitmq:/etc/rabbitmq:ro", "./secrets/broker-c:/run/secrets:ro"]

volumes: {core: {}, a: {}, b: {}, c: {}}
