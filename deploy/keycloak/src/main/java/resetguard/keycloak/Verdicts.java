package resetguard.keycloak;

import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;
import org.jboss.logging.Logger;
import org.keycloak.cluster.ClusterProvider;
import org.keycloak.email.EmailException;
import org.keycloak.email.EmailTemplateProvider;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.KeycloakSessionFactory;
import org.keycloak.models.KeycloakSessionTask;
import org.keycloak.models.RealmModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.utils.KeycloakModelUtils;

/** Polls the gate for each held reset, and mails its owner when the verdict changes. */
final class Verdicts {
    private static final Logger LOG = Logger.getLogger(Verdicts.class);
    private static final Map<String, String> MESSAGES =
            Map.of(Holds.APPROVED, "resetguardApproved", "denied", "resetguardDenied", "withdrawn", "resetguardWithdrawn");
    private static final int PAGE = 200;
    private static final int LOCK_SECONDS = 600; // after which a dead node's user passes to another

    private final Gate gate;
    private final KeycloakSessionFactory sessions;
    /** Keycloak's own timer is one thread for all its tasks, which a slow mail server would hold up. */
    private final ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor(task -> {
        Thread thread = new Thread(task, "resetguard-verdicts");
        thread.setDaemon(true);
        return thread;
    });

    Verdicts(Gate gate, KeycloakSessionFactory sessions) {
        this.gate = gate;
        this.sessions = sessions;
    }

    void start(Duration pause) {
        timer.scheduleWithFixedDelay(this::sweep, pause.toMillis(), pause.toMillis(), TimeUnit.MILLISECONDS);
    }

    void close() {
        timer.shutdown(); // an interrupt could come between a mail and its record
    }

    private void sweep() {
        try {
            for (String realm : transact(session -> session.realms().getRealmsStream().map(RealmModel::getId).toList())) {
                sweep(realm);
            }
        } catch (Gate.Unavailable e) {
            LOG.warnf("cannot ask for verdicts: %s", e.getMessage());
        } catch (RuntimeException e) { // would end the schedule
            LOG.error("cannot look for held resets", e);
        }
    }

    /** A user who slips between two pages is found by the next sweep. */
    private void sweep(String realm) throws Gate.Unavailable {
        for (int first = 0; ; first += PAGE) {
            int offset = first;
            List<String> owners = transact(session -> Holds.owners(session, enter(session, realm), offset, PAGE));
            for (String owner : owners) {
                if (timer.isShutdown()) {
                    return;
                }
                try {
                    follow(realm, owner);
                } catch (RuntimeException e) {
                    LOG.errorf(e, "cannot follow the held resets of user %s", owner);
                }
            }
            if (owners.size() < PAGE) {
                return;
            }
        }
    }

    private void follow(String realm, String owner) throws Gate.Unavailable {
        Map<String, String> told = transact(session -> new Holds(user(session, realm, owner)).all());
        if (told.isEmpty()) {
            alone(realm, owner, session -> new Holds(user(session, realm, owner)).unmarkIfEmpty());
        }
        for (Map.Entry<String, String> hold : told.entrySet()) {
            Optional<String> status = gate.review(hold.getKey());
            if (!status.equals(Optional.of(hold.getValue()))) {
                alone(realm, owner, session -> tell(session, user(session, realm, owner), hold, status));
            }
        }
    }

    /** The record follows the mail: a failed mail is tried again, and a crash between the two repeats it. */
    private static void tell(KeycloakSession session, UserModel user, Map.Entry<String, String> hold, Optional<String> status) {
        Holds holds = new Holds(user);
        if (!hold.getValue().equals(holds.all().get(hold.getKey()))) {
            return; // another node came first
        }
        String message = status.map(MESSAGES::get).orElse(null);
        try {
            if (message != null && user.isEnabled() && ResetRequest.hasAddress(user)) {
                session.getProvider(EmailTemplateProvider.class).setRealm(session.getContext().getRealm()).setUser(user)
                        .send(message + "Subject", "resetguard-verdict.ftl", new HashMap<>(Map.of("verdict", message + "Body")));
            }
            status.ifPresentOrElse(now -> holds.set(hold.getKey(), now), () -> holds.remove(hold.getKey()));
        } catch (EmailException e) {
            LOG.errorf(e, "cannot mail a verdict to user %s", user.getId());
        }
    }

    /** Runs a transaction, unless another node is at this user. The lock outlasts the commit. */
    private void alone(String realm, String owner, KeycloakSessionTask job) {
        transact(session -> session.getProvider(ClusterProvider.class)
                .executeIfNotExecuted("resetguard-verdicts-" + realm + "-" + owner, LOCK_SECONDS,
                        Executors.callable(() -> KeycloakModelUtils.runJobInTransaction(sessions, job))));
    }

    private <T> T transact(Function<KeycloakSession, T> job) {
        return KeycloakModelUtils.runJobInTransactionWithResult(sessions, job::apply);
    }

    private static UserModel user(KeycloakSession session, String realm, String id) {
        return session.users().getUserById(enter(session, realm), id);
    }

    private static RealmModel enter(KeycloakSession session, String id) {
        RealmModel realm = session.realms().getRealm(id);
        session.getContext().setRealm(realm);
        return realm;
    }
}
