apiVersion: v2
name: resetguard
description: Stops mass abuse of password resets. Kafka and Redis are yours to provide.
type: application
version: 0.1.0
kubeVersion: ">=1.23.0-0"
