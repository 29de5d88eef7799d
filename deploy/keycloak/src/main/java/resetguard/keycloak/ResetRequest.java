package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.time.Instant;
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

/** One request for a reset: asks the gate, and sends the mail or does not. It never touches the page. */
final class ResetRequest {
    private static final Logger LOG = Logger.getLogger(ResetRequest.class);
    private static final Set<String> GRANTED = Set.of("allow", "step_up");

    private final AuthenticationFlowContext context;
    private final KeycloakSession session;
    private final AuthenticationSessionModel login;
    /** Null when the name matched no enabled user. */
    private final UserModel user;
    private final String typed;
    private final boolean failOpen;

    ResetRequest(AuthenticationFlowContext context, boolean failOpen) {
        this.context = context;
        this.session = context.getSession();
        this.login = context.getAuthenticationSession();
        this.user = context.getUser();
        this.typed = login.getAuthNote(AbstractUsernameFormAuthenticator.ATTEMPTED_USERNAME);
        this.failOpen = failOpen;
    }

    void settle() {
        ListenerFactory shared = ListenerFactory.of(session);
        ObjectNode question = question();
        long lifespan = context.getRealm().getActionTokenGeneratedByUserLifespan(ResetCredentialsActionToken.TOKEN_TYPE);
        try {
            JsonNode answer = shared.gate().request(question);
            String decision = answer.path("decision").asText();
            if (GRANTED.contains(decision) && answer.has("jti")) {
                long left = Instant.parse(answer.path("expires_at").asText()).getEpochSecond() - Time.currentTimeMillis() / 1000;
                mail(Grant.of(answer, failOpen), Math.min(lifespan, left));
            } else {
                refuse(decision);
            }
        } catch (Gate.Rejected e) {
            LOG.warnf("the gate could not read a reset request: %s", e.getMessage());
            refuse("invalid_request");
        } catch (Gate.Unavailable e) {
            LOG.errorf("%s a reset without the gate: %s", failOpen ? "allowing" : "refusing", e.getMessage());
            question.remove(user == null ? Set.of("factors") : Set.of("factors", "identifier"));
            shared.outbox().add(Events.create(null, Events.REQUESTED, Time.currentTimeMillis()).setAll(question));
            if (failOpen) {
                mail(null, lifespan);
            } else {
                refuse("unavailable");
            }
        }
    }

    private ObjectNode question() {
        ObjectNode question = Visitor.describe(session, true).put("identifier", Visitor.identifier(typed));
        ArrayNode factors = question.putArray("factors");
        if (user != null) {
            question.put("account", user.getId()).put("email", user.getEmail());
            if (hasOtp(user)) {
                factors.add("totp");
            }
        }
        return question;
    }

    static boolean hasOtp(UserModel user) {
        return user.credentialManager().isConfiguredFor(OTPCredentialModel.TYPE);
    }

    private void refuse(String reason) {
        if (user != null) { // otherwise the step before has recorded user_not_found or user_disabled
            event(EventType.RESET_PASSWORD).detail(Details.REASON, reason).error(Events.REFUSED);
        }
    }

    /** Sends Keycloak's usual mail, with the grant, if there is one, inside the link. */
    private void mail(Grant grant, long seconds) {
        if (user == null) {
            return;
        }
        if (user.getEmail() == null || user.getEmail().isBlank()) {
            event(EventType.RESET_PASSWORD).error(Errors.INVALID_EMAIL);
            return;
        }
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
        } catch (EmailException e) {
            LOG.error("cannot send a reset mail", e);
            event(EventType.SEND_RESET_PASSWORD).error(Errors.EMAIL_SEND_FAILED);
        }
    }

    private EventBuilder event(EventType type) {
        return context.getEvent().clone().event(type).user(user)
                .detail(Details.USERNAME, typed)
                .detail(Details.EMAIL, user.getEmail())
                .detail(Details.CODE_ID, login.getParentSession().getId());
    }
}
