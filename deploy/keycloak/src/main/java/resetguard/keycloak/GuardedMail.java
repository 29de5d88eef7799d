package resetguard.keycloak;

import jakarta.ws.rs.core.Response;
import java.util.List;
import java.util.Optional;
import java.util.stream.Stream;
import org.keycloak.authentication.AuthenticationFlowContext;
import org.keycloak.authentication.FlowStatus;
import org.keycloak.authentication.authenticators.browser.OTPFormAuthenticator;
import org.keycloak.authentication.authenticators.resetcred.ResetCredentialEmail;
import org.keycloak.events.Details;
import org.keycloak.events.EventBuilder;
import org.keycloak.events.EventType;
import org.keycloak.forms.login.LoginFormsProvider;
import org.keycloak.models.AuthenticatorConfigModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.utils.FormMessage;
import org.keycloak.provider.ProviderConfigProperty;
import org.keycloak.representations.JsonWebToken;
import org.keycloak.services.messages.Messages;

/**
 * Takes the place of the reset flow's "Send Reset Email" step. A step in front of that one would not
 * do: Keycloak skips steps that have succeeded, both when the page is loaded again, which sends
 * another mail, and when the link is opened in the browser that asked for it.
 */
public final class GuardedMail extends ResetCredentialEmail {
    static final String ID = "resetguard-reset-email";
    private static final String WHEN_UNAVAILABLE = "when-unavailable";

    @Override
    public void authenticate(AuthenticationFlowContext context) {
        Optional<JsonWebToken> link = linkOf(context);
        if (link.isEmpty()) {
            new ResetRequest(context, failsOpen(context.getAuthenticatorConfig())).settle();
            context.forkWithSuccessMessage(new FormMessage(Messages.EMAIL_SENT));
            return;
        }
        Grant.Standing standing = Grant.in(link.get())
                .map(grant -> grant.inspect(context.getSession(), context.getAuthenticationSession()))
                .orElse(Grant.Standing.USABLE);
        if (standing == Grant.Standing.USABLE) {
            Grant.admitLink(context.getAuthenticationSession());
            super.authenticate(context); // sees the opened link, and lets the flow go on
        } else if (standing == Grant.Standing.NEEDS_FACTOR && ResetRequest.hasOtp(context.getUser())) {
            new OTPFormAuthenticator().authenticate(context);
        } else {
            context.challenge(refusal(standing, context.getEvent().clone().user(context.getUser()), context.form()));
        }
    }

    /** Takes the one-time password of a step-up. Every way on leads through {@link #authenticate}. */
    @Override
    public void action(AuthenticationFlowContext context) {
        Optional<Grant> grant = linkOf(context).flatMap(Grant::in);
        if (grant.isPresent() && ResetRequest.hasOtp(context.getUser())
                && grant.get().inspect(context.getSession(), context.getAuthenticationSession()) == Grant.Standing.NEEDS_FACTOR) {
            new OTPFormAuthenticator().action(context);
            if (context.getStatus() != FlowStatus.SUCCESS) {
                grant.get().countGuess(context.getSession());
                return;
            }
            Grant.noteFactor(context.getAuthenticationSession());
        }
        authenticate(context);
    }

    private static Optional<JsonWebToken> linkOf(AuthenticationFlowContext context) {
        UserModel user = context.getUser();
        return Grant.openedLink(context.getAuthenticationSession())
                .filter(link -> user != null && user.getId().equals(link.getSubject()));
    }

    /** Records that a link was turned away, and shows Keycloak's page for one that has expired. */
    static Response refusal(Grant.Standing standing, EventBuilder event, LoginFormsProvider form) {
        event.event(EventType.RESET_PASSWORD)
                .detail(Details.REASON, standing == Grant.Standing.VOID ? "not_live" : "step_up_required")
                .error("resetguard_link_refused");
        return form.setError(Messages.EXPIRED_ACTION_TOKEN_NO_SESSION).createErrorPage(Response.Status.BAD_REQUEST);
    }

    private static boolean failsOpen(AuthenticatorConfigModel config) {
        return config == null || config.getConfig().getOrDefault(WHEN_UNAVAILABLE, "allow").equals("allow");
    }

    @Override
    public String getId() {
        return ID;
    }

    @Override
    public String getDisplayType() {
        return "Send Reset Email (resetguard)";
    }

    @Override
    public String getHelpText() {
        return "Sends the reset mail if resetguard allows it, and checks again when the link is opened.";
    }

    @Override
    public List<ProviderConfigProperty> getConfigProperties() {
        var whenUnavailable = new ProviderConfigProperty(WHEN_UNAVAILABLE, "When the gate is unavailable",
                "allow sends mail and accepts links unchecked. refuse stops all resets until the gate is back.",
                ProviderConfigProperty.LIST_TYPE, "allow", "allow", "refuse");
        return Stream.concat(Stream.of(whenUnavailable), super.getConfigProperties().stream()).toList();
    }
}
