package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.time.Instant;
import java.util.Optional;
import java.util.Set;
import org.jboss.logging.Logger;
import org.keycloak.authentication.AuthenticationFlowContext;
import org.keycloak.authentication.actiontoken.resetcred.ResetCredentialsActionToken;
import org.keycloak.authentication.authenticators.browser.AbstractUsernameFormAuthenticator;
import org.keycloak.common.util.Time;
import org.keycloak.email.EmailException;
import org.keycloak.email.EmailTemplateProvider;
import org.keycloak.events.Details;
import org.keycloak.events.Errors;
import org.keycloak.events.EventBuilder;
import org.keycloak.events.EventType;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.UserModel;
import org.keycloak.models.credential.OTPCredentialModel;
import org.keycloak.sessions.AuthenticationSessionCompoundId;
import org.keycloak.sessions.AuthenticationSessionModel;
import org.keycloak.storage.ReadOnlyException;

/** One request for a reset: asks the gate, and sends the mail or does not. It never touches the page. */
final class ResetRequest {
    enum Outcome { SENT, HELD, REFUSED }

    private static final Logger LOG = Logger.getLogger(ResetRequest.class);
    private static final Set<String> GRANTED = Set.of("allow", "step_up");
    private static final String TOTP = "totp";

    private final AuthenticationFlowContext context;
    private final KeycloakSession session;
    private final Gate gate;
    private final AuthenticationSessionModel login;
    /** Null when the name matched no enabled user. */
    private final UserModel user;
    /** Null in a browser that came by the link. */
    private final String typed;
    private final boolean failOpen;

    ResetRequest(AuthenticationFlowContext context, boolean failOpen) {
        this.context = context;
        this.session = context.getSession();
        this.gate = ListenerFactory.of(session).gate();
        this.login = context.getAuthenticationSession();
        this.user = context.getUser();
        this.typed = login.getAuthNote(AbstractUsernameFormAuthenticator.ATTEMPTED_USERNAME);
        this.failOpen = failOpen;
    }

    /** A request from the reset form. It carries any approval that the user has, whichever browser earned it. */
    void settle() {
        ObjectNode question = question();
        try {
            Optional<String> approval = user == null ? Optional.empty() : new Holds(user).approved(gate);
            ask(approval.map(reference -> question.deepCopy().put("review_reference", reference)).orElse(question));
        } catch (Gate.Unavailable e) {
            unanswered(question, e, failOpen);
        }
    }

    /** A request from a link that was turned away. An outage must not trade that link for an unchecked one. */
    Outcome continuing(Grant grant, boolean appeal) {
        ObjectNode question = question();
        try {
            return ask(question.deepCopy().put("continues", grant.jti()).put("appeal", appeal));
        } catch (Gate.Unavailable e) {
            unanswered(question, e, false);
            return Outcome.REFUSED;
        }
    }

    private Outcome ask(ObjectNode question) throws Gate.Unavailable {
        question.putArray("verifies").add(TOTP);
        JsonNode answer;
        try {
            answer = gate.request(question);
        } catch (Gate.Rejected e) {
            LOG.warnf("the gate could not read a reset request: %s", e.getMessage());
            refuse("invalid_request");
            return Outcome.REFUSED;
        }
        String decision = answer.path("decision").asText();
        if (GRANTED.contains(decision) && answer.has("jti")) {
            long left = Instant.parse(answer.path("expires_at").asText()).getEpochSecond() - Time.currentTimeMillis() / 1000;
            return mail(Grant.of(answer, failOpen), left);
        }
        refuse(decision);
        if (decision.equals("review") && user != null) {
            remember(answer.path("review_reference").asText());
            return Outcome.HELD;
        }
        for (JsonNode reason : answer.path("reasons")) {
            if (reason.asText().equals("already_sent")) {
                return Outcome.SENT;
            }
        }
        return Outcome.REFUSED;
    }

    private void remember(String review) {
        try {
            new Holds(user).add(review);
        } catch (ReadOnlyException e) { // an error page would show that the account exists
            LOG.warnf("user %s is read-only, and will not be told of the verdict on a held reset", user.getId());
        }
    }

    private void unanswered(ObjectNode question, Gate.Unavailable why, boolean allow) {
        LOG.errorf("%s a reset without the gate: %s", allow ? "allowing" : "refusing", why.getMessage());
        question.remove(user == null ? Set.of("factors", "verifies") : Set.of("factors", "verifies", "identifier"));
        ListenerFactory.of(session).outbox().add(Events.create(null, Events.REQUESTED, Time.currentTimeMillis()).setAll(question));
        if (allow) {
            mail(null, Long.MAX_VALUE);
        } else {
            refuse("unavailable");
        }
    }

    private ObjectNode question() {
        ObjectNode question = Visitor.describe(session, true).put("identifier", Visitor.identifier(typed));
        ArrayNode factors = question.putArray("factors");
        if (user != null) {
            question.put("account", user.getId()).put("email", user.getEmail());
            if (hasOtp(user)) {
                factors.add(TOTP);
            }
        }
        return question;
    }

    static boolean hasOtp(UserModel user) {
        return user.credentialManager().isConfiguredFor(OTPCredentialModel.TYPE);
    }

    static boolean hasAddress(UserModel user) {
        return user.getEmail() != null && !user.getEmail().isBlank();
    }

    private void refuse(String reason) {
        if (user != null) { // otherwise the step before has recorded user_not_found or user_disabled
            event(EventType.RESET_PASSWORD).detail(Details.REASON, reason).error(Events.REFUSED);
        }
    }

    /** Sends Keycloak's usual mail, with the grant, if there is one, inside the link. */
    private Outcome mail(Grant grant, long secondsLeft) {
        if (user == null) {
            return Outcome.REFUSED;
        }
        if (!hasAddress(user)) {
            event(EventType.RESET_PASSWORD).error(Errors.INVALID_EMAIL);
            return Outcome.REFUSED;
        }
        long seconds = Math.min(secondsLeft, context.getRealm().getActionTokenGeneratedByUserLifespan(ResetCredentialsActionToken.TOKEN_TYPE));
        var link = new ResetCredentialsActionToken(user.getId(), user.getEmail(),
                Math.toIntExact(Time.currentTimeMillis() / 1000 + seconds),
                AuthenticationSessionCompoundId.fromAuthSession(login).getEncodedId(), login.getClient().getClientId());
        if (grant != null) {
            grant.putInto(link);
        }
        String url = context.getActionTokenUrl(link.serialize(session, context.getRealm(), context.getUriInfo())).toString();
        try {
            session.getProvider(EmailTemplateProvider.class)
                    .setRealm(context.getRealm()).setUser(user).setAuthenticationSession(login)
                    .sendPasswordReset(url, Math.round(seconds / 60.0));
            event(EventType.SEND_RESET_PASSWORD).success();
            return Outcome.SENT;
        } catch (EmailException e) {
            LOG.error("cannot send a reset mail", e);
            event(EventType.SEND_RESET_PASSWORD).error(Errors.EMAIL_SEND_FAILED);
            return Outcome.REFUSED;
        }
    }

    private EventBuilder event(EventType type) {
        return context.getEvent().clone().event(type).user(user)
                .detail(Details.USERNAME, typed)
                .detail(Details.EMAIL, user.getEmail())
                .detail(Details.CODE_ID, login.getParentSession().getId());
    }
}
