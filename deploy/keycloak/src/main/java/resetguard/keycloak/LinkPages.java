package resetguard.keycloak;

import jakarta.ws.rs.core.Response;
import java.util.ArrayList;
import java.util.List;
import org.keycloak.authentication.AuthenticationFlowContext;
import org.keycloak.authentication.authenticators.browser.OTPFormAuthenticator;
import org.keycloak.events.Details;
import org.keycloak.events.EventType;
import org.keycloak.forms.login.LoginFormsProvider;
import org.keycloak.forms.login.freemarker.model.TotpLoginBean;
import org.keycloak.services.messages.Messages;

/** The pages of a link that does not lead straight on. */
final class LinkPages {
    /** The form field that names the way that the visitor chose. */
    static final String WAY = "resetguard-way";

    private LinkPages() {}

    /** Keycloak's form for a one-time password, with the other ways on below it. */
    static OTPFormAuthenticator otpForm(AuthenticationFlowContext context, Standing standing) {
        return new OTPFormAuthenticator() {
            @Override
            protected Response createLoginForm(LoginFormsProvider form) {
                String selected = context.getEvent().getEvent().getDetails().get(Details.SELECTED_CREDENTIAL_ID);
                return form
                        .setAttribute("otpLogin", new TotpLoginBean(context.getSession(), context.getRealm(), context.getUser(), selected))
                        .setAttribute("ways", buttons(standing))
                        .createForm("resetguard-otp.ftl");
            }
        };
    }

    /** Records that a link was turned away. One with no way on gets Keycloak's page for a link that has expired. */
    static Response refusal(AuthenticationFlowContext context, Standing standing) {
        context.getEvent().clone().user(context.getUser()).event(EventType.RESET_PASSWORD)
                .detail(Details.REASON, standing.live() ? "step_up_required" : "not_live")
                .error("resetguard_link_refused");
        List<String> ways = buttons(standing);
        if (ways.isEmpty()) {
            return context.form().setError(Messages.EXPIRED_ACTION_TOKEN_NO_SESSION).createErrorPage(Response.Status.BAD_REQUEST);
        }
        // Nobody needs to wait for a person while a new mail will do.
        return context.form().setAttribute("ways", ways.subList(0, 1)).createForm("resetguard-refusal.ftl");
    }

    /** Whoever holds the link has the mailbox, and so may know what came of their request. */
    static Response outcome(AuthenticationFlowContext context, ResetRequest.Outcome outcome) {
        return switch (outcome) {
            case SENT -> context.form().setSuccess(Messages.EMAIL_SENT).createInfoPage();
            case HELD -> context.form().setSuccess("resetguardHeld").createInfoPage();
            case REFUSED -> context.form().setError("resetguardRefused").createErrorPage(Response.Status.BAD_REQUEST);
        };
    }

    private static List<String> buttons(Standing standing) {
        List<String> ways = new ArrayList<>(List.of(Standing.ASK_AGAIN, Standing.APPEAL));
        ways.retainAll(standing.next());
        return ways;
    }
}
