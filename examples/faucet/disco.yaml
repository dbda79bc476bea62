# DISCO_CONFIG=disco.yaml FAUCET_CONFIG=faucet.yaml faucet --ryu-app-lists disco_agents.app
area: f
secret: long-shared-text
forwarding: host
messenger:
  url: amqp://guest:guest@127.0.0.1:5672/
api: {listen: "127.0.0.1:8081"}
