<!-- For `make demo-cluster`: Maven copies the Kafka broker and its dependencies to .tools/kafka. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>otel-identity</groupId>
  <artifactId>kafka</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <version>4.4.0</version>
    </dependency>
  </dependencies>
</project>
