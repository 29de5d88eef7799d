package resetguard.keycloak;

import com.fasterxml.jackson.databind.node.ObjectNode;
import java.util.ArrayList;
import java.util.List;
import org.jboss.logging.Logger;
import org.keycloak.events.Event;
import org.keycloak.events.EventListenerProvider;
import org.keycloak.events.admin.AdminEvent;
import org.keycloak.models.AbstractKeycloakTransaction;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.RealmModel;
import org.keycloak.sessions.AuthenticationSessionModel;

/** Collects one request's events, and queues them once its transaction has committed. */
final class Listener extends AbstractKeycloakTransaction implements EventListenerProvider {
    private static final Logger LOG = Logger.getLogger(Listener.class);

    private final KeycloakSession session;
    private final Outbox outbox;
    private final List<ObjectNode> pending = new ArrayList<>();

    Listener(KeycloakSession session, Outbox outbox) {
        this.session = session;
        this.outbox = outbox;
    }

    @Override
    public void onEvent(Event event) {
        AuthenticationSessionModel login = session.getContext().getAuthenticationSession();
        boolean resetting = Grant.admittedLink(login).or(() -> Grant.openedLink(login)).isPresent();
        Events.of(event, resetting).filter(canonical -> !reportedByGate(canonical, event)).ifPresent(canonical -> {
            try {
                canonical.setAll(Visitor.describe(session, event.getError() == null));
            } catch (RuntimeException e) {
                LOG.debugf(e, "event %s has no HTTP request behind it", event.getId());
            }
            pending.add(canonical);
        });
    }

    @Override
    public void onEvent(AdminEvent event, boolean includeRepresentation) {
        Events.of(event).ifPresent(pending::add);
    }

    /** The gate publishes every request that it is asked about. */
    private boolean reportedByGate(ObjectNode canonical, Event event) {
        if (!canonical.path("type").asText().equals(Events.REQUESTED)) {
            return false;
        }
        RealmModel realm = session.realms().getRealm(event.getRealmId());
        return isGuarded(realm, realm.getResetCredentialsFlow().getId());
    }

    private static boolean isGuarded(RealmModel realm, String flow) {
        return realm.getAuthenticationExecutionsStream(flow)
                .filter(step -> !step.isDisabled())
                .anyMatch(step -> step.isAuthenticatorFlow()
                        ? isGuarded(realm, step.getFlowId())
                        : GuardedMail.ID.equals(step.getAuthenticator()));
    }

    @Override
    protected void commitImpl() {
        pending.forEach(outbox::add);
    }

    @Override
    protected void rollbackImpl() {
        pending.clear();
    }

    @Override
    public void close() {}
}
