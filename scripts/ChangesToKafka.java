import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.Reader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Runs Debezium's engine, and sends its records to Kafka unchanged, as Kafka Connect would. */
public final class ChangesToKafka {
  /** Takes a file of the engine's properties, and Kafka's address. */
  public static void main(String[] args) throws Exception {
    Properties settings = new Properties();
    try (Reader file = Files.newBufferedReader(Path.of(args[0]))) {
      settings.load(file);
    }
    StringSerializer text = new StringSerializer();
    try (var kafka = new KafkaProducer<>(Map.of("bootstrap.servers", args[1]), text, text)) {
      DebeziumEngine.ChangeConsumer<ChangeEvent<String, String>> send =
          (changes, committer) -> {
            for (var change : changes) {
              var record = new ProducerRecord<>(change.destination(), change.key(), change.value());
              try {
                kafka.send(record).get();
              } catch (java.util.concurrent.ExecutionException failure) {
                throw new IllegalStateException(failure);
              }
              committer.markProcessed(change);
            }
            committer.markBatchFinished();
          };
      DebeziumEngine.create(Json.class).using(settings).notifying(send).build().run();
    }
    System.exit(1); // The engine ends only if it has failed.
  }
}
