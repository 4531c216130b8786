"""The demo, through the Collector, Kafka, two Jaegers and OpenSearch."""
