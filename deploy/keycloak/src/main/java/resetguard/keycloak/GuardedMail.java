package resetguard.keycloak;

import jakarta.ws.rs.HttpMethod;
import java.util.List;
import java.util.Optional;
import java.util.stream.Stream;
import org.keycloak.authentication.AuthenticationFlowContext;
import org.keycloak.authentication.AuthenticationProcessor;
import org.keycloak.authentication.FlowStatus;
import org.keycloak.authentication.authenticators.resetcred.ResetCredentialEmail;
import org.keycloak.models.AuthenticatorConfigModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.utils.FormMessage;
import org.keycloak.provider.ProviderConfigProperty;
import org.keycloak.representations.JsonWebToken;
import org.keycloak.services.messages.Messages;
import org.keycloak.services.resources.LoginActionsService;
import org.keycloak.sessions.AuthenticationSessionModel;

/**
 * Takes the place of the reset flow's "Send Reset Email" step. A step in front of that one would not
 * do: Keycloak skips steps that have succeeded, both when the page is loaded again, which sends
 * another mail, and when the link is opened in the browser that asked for it.
 */
public final class GuardedMail extends ResetCredentialEmail {
    static final String ID = "resetguard-reset-email";
    private static final String WHEN_UNAVAILABLE = "when-unavailable";
    private static final String REPLACED_NOTE = "resetguard.replaced";

    @Override
    public void authenticate(AuthenticationFlowContext context) {
        Optional<JsonWebToken> link = linkOf(context);
        if (link.isEmpty()) {
            new ResetRequest(context, failsOpen(context.getAuthenticatorConfig())).settle();
            context.forkWithSuccessMessage(new FormMessage(Messages.EMAIL_SENT));
            return;
        }
        AuthenticationSessionModel login = context.getAuthenticationSession();
        // A login that began at the link has no flow noted, and a form sent twice would end on "Page has expired".
        login.setAuthNote(AuthenticationProcessor.CURRENT_FLOW_PATH, LoginActionsService.RESET_CREDENTIALS_PATH);
        Optional<Grant> grant = Grant.in(link.get());
        Standing standing = grant.map(g -> g.inspect(context.getSession(), login)).orElse(Standing.USABLE);
        if (standing.usable()) {
            Grant.admitLink(login);
            super.authenticate(context); // sees the opened link, and lets the flow go on
        } else if (takesOtp(context, standing)) {
            LinkPages.otpForm(context, standing).authenticate(context);
        } else if (!standing.live() && grant.get().jti().equals(login.getAuthNote(REPLACED_NOTE))) {
            context.challenge(LinkPages.outcome(context, ResetRequest.Outcome.SENT)); // a second click, or a reload
        } else {
            context.challenge(LinkPages.refusal(context, standing));
        }
    }

    /** Takes a one-time password, or the choice of another way. Only {@link #authenticate} lets the flow go on. */
    @Override
    public void action(AuthenticationFlowContext context) {
        Optional<Grant> grant = linkOf(context).flatMap(Grant::in);
        // Keycloak also takes a GET of a form's address for its submission, and a mail scanner may send one.
        if (grant.isEmpty() || !context.getHttpRequest().getHttpMethod().equals(HttpMethod.POST)) {
            authenticate(context);
            return;
        }
        AuthenticationSessionModel login = context.getAuthenticationSession();
        String way = context.getHttpRequest().getDecodedFormParameters().getFirst(LinkPages.WAY);
        if (way != null) {
            var outcome = new ResetRequest(context, failsOpen(context.getAuthenticatorConfig()))
                    .continuing(grant.get(), way.equals(Standing.APPEAL));
            if (outcome == ResetRequest.Outcome.SENT) {
                login.setAuthNote(REPLACED_NOTE, grant.get().jti());
            }
            context.challenge(LinkPages.outcome(context, outcome));
            return;
        }
        Standing standing = grant.get().inspect(context.getSession(), login);
        if (takesOtp(context, standing)) {
            LinkPages.otpForm(context, standing).action(context);
            if (context.getStatus() != FlowStatus.SUCCESS) {
                grant.get().countGuess(context.getSession());
                return;
            }
            Grant.noteFactor(login);
        }
        authenticate(context);
    }

    private static boolean takesOtp(AuthenticationFlowContext context, Standing standing) {
        return standing.offers(Standing.FACTOR) && ResetRequest.hasOtp(context.getUser());
    }

    private static Optional<JsonWebToken> linkOf(AuthenticationFlowContext context) {
        UserModel user = context.getUser();
        return Grant.openedLink(context.getAuthenticationSession())
                .filter(link -> user != null && user.getId().equals(link.getSubject()));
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
