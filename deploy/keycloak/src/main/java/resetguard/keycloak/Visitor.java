package resetguard.keycloak;

import com.fasterxml.jackson.databind.node.JsonNodeFactory;
import com.fasterxml.jackson.databind.node.ObjectNode;
import jakarta.ws.rs.core.Cookie;
import jakarta.ws.rs.core.HttpHeaders;
import jakarta.ws.rs.core.NewCookie;
import java.net.URI;
import java.util.UUID;
import java.util.regex.Pattern;
import org.keycloak.models.KeycloakContext;
import org.keycloak.models.KeycloakSession;

/** Describes the browser behind the current request, in the gate's terms. */
final class Visitor {
    private static final String COOKIE = "RESETGUARD_DEVICE";
    private static final int COOKIE_SECONDS = 400 * 24 * 3600; // the most that browsers allow
    private static final Pattern DEVICE = Pattern.compile("[0-9a-f-]{36}");
    private static final int USER_AGENT_CHARS = 512;
    private static final int IDENTIFIER_CHARS = 106; // at three bytes each, within the gate's 320

    private Visitor() {}

    /** With {@code mark}, a browser on a login page that has no device cookie is given one. */
    static ObjectNode describe(KeycloakSession session, boolean mark) {
        KeycloakContext context = session.getContext();
        HttpHeaders headers = context.getHttpRequest().getHttpHeaders();
        Cookie cookie = headers.getCookies().get(COOKIE);
        String device = session.getAttribute(COOKIE, String.class);
        if (cookie != null && cookie.getValue() != null && DEVICE.matcher(cookie.getValue()).matches()) {
            device = cookie.getValue();
        } else if (device == null && mark && isLoginPage(context.getUri().getPath())) {
            device = issueCookie(session);
        }
        return JsonNodeFactory.instance.objectNode()
                .put("ip", context.getConnection().getRemoteAddr())
                .put("user_agent", cut(headers.getHeaderString(HttpHeaders.USER_AGENT), USER_AGENT_CHARS))
                .put("device", device);
    }

    /** Shortens a typed name to what the gate accepts. */
    static String identifier(String typed) {
        return cut(typed, IDENTIFIER_CHARS);
    }

    /** Callers of the token endpoint keep no cookies, and would be a new device each time. */
    private static boolean isLoginPage(String path) {
        return path.contains("/login-actions/") || path.contains("/broker/") || path.endsWith("/openid-connect/auth");
    }

    private static String issueCookie(KeycloakSession session) {
        String device = UUID.randomUUID().toString();
        URI base = session.getContext().getUri().getBaseUri();
        session.getContext().getHttpResponse().setCookieIfAbsent(new NewCookie.Builder(COOKIE)
                .value(device)
                .path(base.getRawPath())
                .maxAge(COOKIE_SECONDS)
                .httpOnly(true)
                .secure(base.getScheme().equals("https"))
                .sameSite(NewCookie.SameSite.LAX)
                .build());
        session.setAttribute(COOKIE, device);
        return device;
    }

    private static String cut(String text, int most) {
        return text == null || text.length() <= most ? text : text.substring(0, most);
    }
}
