package resetguard.keycloak;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import org.keycloak.Config;
import org.keycloak.events.EventListenerProvider;
import org.keycloak.events.EventListenerProviderFactory;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.KeycloakSessionFactory;
import org.keycloak.models.utils.PostMigrationEvent;

/** Reads the server's options, and owns the gate and the background work that every realm shares. */
public final class ListenerFactory implements EventListenerProviderFactory {
    private static final String ID = "resetguard";
    private static final String OPTION = "--spi-events-listener--resetguard--";

    private Gate gate;
    private Outbox outbox;
    private Duration pollPause;
    private Verdicts verdicts;

    static ListenerFactory of(KeycloakSession session) {
        return (ListenerFactory) session.getKeycloakSessionFactory().getProviderFactory(EventListenerProvider.class, ID);
    }

    Gate gate() {
        return gate;
    }

    Outbox outbox() {
        return outbox;
    }

    @Override
    public String getId() {
        return ID;
    }

    @Override
    public void init(Config.Scope config) {
        String url = required(config, "url");
        Duration timeout = Duration.ofMillis(positive(config, "timeout-millis", 1_000));
        try {
            gate = new Gate(url, Files.readString(Path.of(required(config, "key-file"))).strip(), timeout);
        } catch (IOException e) {
            throw new IllegalArgumentException("cannot read " + OPTION + "key-file: " + e, e);
        }
        pollPause = Duration.ofMillis(positive(config, "poll-millis", 30_000));
        outbox = new Outbox(gate, positive(config, "queue-size", 10_000));
        outbox.start();
    }

    private static String required(Config.Scope config, String name) {
        String value = config.get(name, "");
        if (value.isBlank()) {
            throw new IllegalArgumentException(OPTION + name + " is required");
        }
        return value;
    }

    private static int positive(Config.Scope config, String name, int fallback) {
        String value = config.get(name, Integer.toString(fallback));
        if (!value.matches("[1-9][0-9]{0,6}")) {
            throw new IllegalArgumentException(OPTION + name + " must be a number from 1 to 9999999");
        }
        return Integer.parseInt(value);
    }

    @Override
    public void postInit(KeycloakSessionFactory factory) {
        verdicts = new Verdicts(gate, factory);
        factory.register(event -> {
            if (event instanceof PostMigrationEvent) { // the database is ready
                verdicts.start(pollPause);
            }
        });
    }

    @Override
    public EventListenerProvider create(KeycloakSession session) {
        Listener listener = new Listener(session, outbox);
        session.getTransactionManager().enlistAfterCompletion(listener);
        return listener;
    }

    @Override
    public void close() {
        if (verdicts != null) {
            verdicts.close();
        }
        if (outbox != null) {
            outbox.close();
        }
    }
}
