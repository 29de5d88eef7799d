package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.time.Instant;
import java.util.Map;
import java.util.Optional;
import java.util.UUID;
import org.jboss.logging.Logger;
import org.keycloak.TokenVerifier;
import org.keycloak.authentication.actiontoken.resetcred.ResetCredentialsActionToken;
import org.keycloak.common.VerificationException;
import org.keycloak.models.Constants;
import org.keycloak.models.KeycloakSession;
import org.keycloak.representations.JsonWebToken;
import org.keycloak.sessions.AuthenticationSessionModel;
import org.keycloak.util.JsonSerialization;

/**
 * The gate's token for one reset. It travels as a claim in Keycloak's signed link, so it reaches any
 * browser and any node, and cannot be removed or swapped.
 *
 * @param stepUp the gate asked for a second factor when it issued the token
 * @param failOpen the link is to work while the gate is unavailable
 */
record Grant(String jti, String reference, String code, boolean stepUp, boolean failOpen) {
    private static final Logger LOG = Logger.getLogger(Grant.class);
    private static final String CLAIM = "resetguard";
    private static final int VERSION = 1;
    private static final String LINK_NOTE = "resetguard.link";
    private static final String FACTOR_NOTE = "resetguard.factor";

    static Grant of(JsonNode answer, boolean failOpen) {
        return new Grant(answer.path("jti").asText(), answer.path("token_reference").asText(),
                answer.path("code").asText(), answer.path("decision").asText().equals("step_up"), failOpen);
    }

    void putInto(JsonWebToken link) {
        link.setOtherClaims(CLAIM, Map.of(
                "v", VERSION, "jti", jti, "ref", reference, "code", code, "step_up", stepUp, "fail_open", failOpen));
    }

    /** Empty for a link that was sent while the gate was unavailable, or before the flow was guarded. */
    static Optional<Grant> in(JsonWebToken link) {
        return Optional.ofNullable(link.getOtherClaims().get(CLAIM)).map(value -> {
            JsonNode claim = JsonSerialization.mapper.valueToTree(value);
            if (claim.path("v").asInt() != VERSION) {
                throw new IllegalStateException("this reset link was made by a newer resetguard provider");
            }
            return new Grant(claim.path("jti").asText(), claim.path("ref").asText(), claim.path("code").asText(),
                    claim.path("step_up").asBoolean(), claim.path("fail_open").asBoolean());
        });
    }

    /** The reset link by which this login came, if any. Keycloak notes it only after verifying it. */
    static Optional<JsonWebToken> openedLink(AuthenticationSessionModel login) {
        return linkIn(login, Constants.KEY);
    }

    /** Keeps the opened link, whose note a later one, such as to verify an address, would overwrite. */
    static void admitLink(AuthenticationSessionModel login) {
        login.setAuthNote(LINK_NOTE, login.getAuthNote(Constants.KEY));
    }

    static String admittedKey(AuthenticationSessionModel login) {
        return login.getAuthNote(LINK_NOTE);
    }

    /** From when the link has let this login in until the new password is set. */
    static Optional<JsonWebToken> admittedLink(AuthenticationSessionModel login) {
        return linkIn(login, LINK_NOTE);
    }

    private static Optional<JsonWebToken> linkIn(AuthenticationSessionModel login, String note) {
        String key = login == null ? null : login.getAuthNote(note);
        if (key == null) {
            return Optional.empty();
        }
        try {
            return Optional.of(TokenVerifier.create(key, JsonWebToken.class).getToken())
                    .filter(link -> ResetCredentialsActionToken.TOKEN_TYPE.equals(link.getType()));
        } catch (VerificationException e) {
            throw new IllegalStateException("cannot read a link that Keycloak accepted", e);
        }
    }

    /** Spends nothing, so a mail scanner that opens the link does no harm. */
    Standing inspect(KeycloakSession session, AuthenticationSessionModel login) {
        Standing standing;
        try {
            standing = Standing.of(post(session, "/v1/resets/inspect", Visitor.describe(session, true).put("jti", jti)));
        } catch (Gate.Rejected e) {
            LOG.warnf("the gate refused to inspect token %s: %s", jti, e.getMessage());
            standing = Standing.VOID;
        } catch (Gate.Unavailable e) {
            LOG.errorf("cannot inspect token %s: %s", jti, e.getMessage());
            standing = !failOpen ? Standing.VOID : stepUp ? Standing.NEEDS_FACTOR : Standing.USABLE;
        }
        return login.getAuthNote(FACTOR_NOTE) == null ? standing : standing.withFactor();
    }

    static void noteFactor(AuthenticationSessionModel login) {
        login.setAuthNote(FACTOR_NOTE, Instant.now().toString());
    }

    /** Counts a wrong one-time password as a wrong code, of which the gate allows a token only a few. */
    void countGuess(KeycloakSession session) {
        try {
            post(session, "/v1/resets/redeem", Visitor.describe(session, true).put("token", reference).put("code", "wrong"));
        } catch (Gate.Rejected expected) {
            LOG.debugf("counted a guess at token %s", jti);
        } catch (Gate.Unavailable e) {
            LOG.errorf("cannot count a guess at token %s: %s", jti, e.getMessage());
        }
    }

    /** If this fails, the listener's reset.completed still voids the token. */
    void redeem(KeycloakSession session, AuthenticationSessionModel login) {
        login.removeAuthNote(LINK_NOTE); // a spent token must not stop the actions that follow the password
        ObjectNode body = Visitor.describe(session, true).put("token", reference).put("code", code);
        String verified = login.getAuthNote(FACTOR_NOTE);
        if (verified != null) {
            body.putObject("proof")
                    .put("type", "totp").put("id", UUID.randomUUID().toString()).put("subject", jti).put("time", verified);
        }
        try {
            post(session, "/v1/resets/redeem", body);
        } catch (Gate.Rejected | Gate.Unavailable e) {
            LOG.warnf("a password was set, but token %s was not redeemed: %s", jti, e.getMessage());
        }
    }

    private static JsonNode post(KeycloakSession session, String path, JsonNode body) throws Gate.Unavailable, Gate.Rejected {
        return ListenerFactory.of(session).gate().post(path, body);
    }

    /** Leaves the secrets out. */
    @Override
    public String toString() {
        return "Grant " + jti;
    }
}
