package resetguard.keycloak;

import jakarta.ws.rs.container.ContainerRequestContext;
import jakarta.ws.rs.container.ContainerRequestFilter;
import jakarta.ws.rs.container.ResourceInfo;
import jakarta.ws.rs.core.Context;
import jakarta.ws.rs.core.MultivaluedMap;
import jakarta.ws.rs.core.Response;
import jakarta.ws.rs.ext.Provider;
import java.util.Objects;
import java.util.Optional;
import org.keycloak.models.ClientModel;
import org.keycloak.models.Constants;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.RealmModel;
import org.keycloak.services.Urls;
import org.keycloak.services.managers.AuthenticationSessionManager;
import org.keycloak.services.resources.LoginActionsService;
import org.keycloak.sessions.AuthenticationSessionModel;
import org.keycloak.utils.KeycloakSessionUtil;

/**
 * Asks the gate before each request between an admitted link and the new password. Any step or
 * required action on that way may change the account, and Keycloak has no hook that they all pass.
 */
@Provider
public final class OpenForms implements ContainerRequestFilter {
    private static final String CHECKED = "resetguard.checked";

    @Context
    ResourceInfo resource;

    @Override
    public void filter(ContainerRequestContext request) {
        if (resource.getResourceClass() != LoginActionsService.class) {
            return;
        }
        KeycloakSession session = KeycloakSessionUtil.getKeycloakSession();
        RealmModel realm = session.getContext().getRealm();
        MultivaluedMap<String, String> query = request.getUriInfo().getQueryParameters();
        String clientId = query.getFirst(Constants.CLIENT_ID);
        ClientModel client = clientId == null ? null : realm.getClientByClientId(clientId);
        if (client == null) {
            return;
        }
        var logins = new AuthenticationSessionManager(session);
        AuthenticationSessionModel login = logins.getCurrentAuthenticationSession(realm, client, query.getFirst(Constants.TAB_ID));
        Optional<Grant> grant = Grant.admittedLink(login).flatMap(Grant::in);
        if (grant.isEmpty() || grant.get().inspect(session, login).usable()) {
            session.setAttribute(CHECKED, true);
            return;
        }
        // The visitor starts over at the link, or the newer one that they are opening, which says how things stand.
        String key = Objects.requireNonNullElse(query.getFirst(Constants.KEY), Grant.admittedKey(login));
        logins.removeTabIdInAuthenticationSession(realm, login);
        request.abortWith(Response.seeOther(Urls
                .actionTokenBuilder(session.getContext().getUri().getBaseUri(), "{key}", "{client}", login.getTabId(), null)
                .build(realm.getName(), key, clientId)).build());
    }

    /** Keycloak finds this filter by scanning, so a version that overlooked it would say nothing. */
    static void requireChecked(KeycloakSession session) {
        if (session.getAttribute(CHECKED) == null) {
            throw new IllegalStateException("this Keycloak does not run resetguard's request filter");
        }
    }
}
