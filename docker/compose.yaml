# Three federated areas and a rooter, each with a broker of its own.
#   docker/configure && docker compose -f docker/compose.yaml up --build
name: disco

x-broker: &broker
  image: rabbitmq:3.13-management-alpine
  restart: unless-stopped
  volumes:
    - ./rabbitmq.conf:/etc/rabbitmq/rabbitmq.conf:ro
    - ./enabled_plugins:/etc/rabbitmq/enabled_plugins:ro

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
    volumes: ["core:/var/lib/disco"]
    secrets: [{source: core, target: disco.yaml}]
  broker-core:
    <<: *broker
    secrets: [{source: broker-core, target: definitions.json}]

  a:
    <<: *node
    ports: ["127.0.0.1:8081:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6653:6653"]
    volumes: ["a:/var/lib/disco"]
    secrets: [{source: a, target: disco.yaml}]
  broker-a:
    <<: *broker
    secrets: [{source: broker-a, target: definitions.json}]

  b:
    <<: *node
    ports: ["127.0.0.1:8082:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6654:6653"]
    volumes: ["b:/var/lib/disco"]
    secrets: [{source: b, target: disco.yaml}]
  broker-b:
    <<: *broker
    secrets: [{source: broker-b, target: definitions.json}]

  c:
    <<: *node
    ports: ["127.0.0.1:8083:8080", "${OPENFLOW_ADDRESS:-127.0.0.1}:6655:6653"]
    volumes: ["c:/var/lib/disco"]
    secrets: [{source: c, target: disco.yaml}]
  broker-c:
    <<: *broker
    secrets: [{source: broker-c, target: definitions.json}]

volumes: {core: {}, a: {}, b: {}, c: {}}

secrets:
  core: {file: secrets/core.yaml}
  broker-core: {file: secrets/broker-core.json}
  a: {file: secrets/a.yaml}
  broker-a: {file: secrets/broker-a.json}
  b: {file: secrets/b.yaml}
  broker-b: {file: secrets/broker-b.json}
  c: {file: secrets/c.yaml}
  broker-c: {file: secrets/broker-c.json}
