package resetguard.keycloak;

import java.util.Optional;
import org.keycloak.authentication.RequiredActionContext;
import org.keycloak.authentication.RequiredActionProvider;
import org.keycloak.authentication.requiredactions.UpdatePassword;
import org.keycloak.models.KeycloakSession;
import org.keycloak.sessions.AuthenticationSessionModel;

/**
 * Overrides the "Update Password" action, to spend the token once the password is set. Without a
 * grant in the visitor's link it is Keycloak's own action.
 */
public final class GuardedPassword extends UpdatePassword {
    @Override
    public void processAction(RequiredActionContext context) {
        AuthenticationSessionModel login = context.getAuthenticationSession();
        Optional<Grant> grant = Grant.admittedLink(login).flatMap(Grant::in);
        if (grant.isPresent()) {
            OpenForms.requireChecked(context.getSession());
        }
        super.processAction(context);
        // Only now, since a password that the policy rejects must not cost the visitor the link.
        if (context.getStatus() == RequiredActionContext.Status.SUCCESS) {
            grant.ifPresent(g -> g.redeem(context.getSession(), login));
        }
    }

    @Override
    public RequiredActionProvider create(KeycloakSession session) {
        return this;
    }

    /** Of two factories with one id, Keycloak takes the higher. */
    @Override
    public int order() {
        return super.order() + 1;
    }
}
