package resetguard.keycloak;

import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.TreeMap;
import java.util.regex.Pattern;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.RealmModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.UserProvider;

/**
 * A user's held resets, each with the status that the user last heard of. They are attributes of the
 * user, so they outlast a restart and reach every node, and one each, so no write undoes another's.
 */
final class Holds {
    static final String PENDING = "pending";
    static final String APPROVED = "approved";

    private static final String PREFIX = "resetguard.review.";
    /** Users can be searched for only by an attribute's whole name. */
    private static final String MARK = "resetguard.held";
    private static final Pattern NAME = Pattern.compile(Pattern.quote(PREFIX) + "[\\w-]{1,200}");
    private static final int MOST = 16; // more than the gate lets wait for one account

    private final UserModel user;

    Holds(UserModel user) {
        this.user = user;
    }

    /** A page of the ids of users with holds. It reads Keycloak's own database, and spares a directory behind it. */
    static List<String> owners(KeycloakSession session, RealmModel realm, int first, int most) {
        return session.getProvider(UserProvider.class)
                .searchForUserStream(realm, Map.of(MARK, "true"), first, most).map(UserModel::getId).toList();
    }

    /** The status of each, by reference. */
    Map<String, String> all() {
        Map<String, String> holds = new TreeMap<>();
        user.getAttributes().forEach((name, values) -> {
            if (NAME.matcher(name).matches() && !values.isEmpty() && holds.size() < MOST) {
                holds.put(name.substring(PREFIX.length()), String.valueOf(values.get(0)));
            }
        });
        return holds;
    }

    void add(String reference) {
        Map<String, String> holds = all();
        if (!holds.containsKey(reference)) {
            if (holds.size() == MOST) {
                // A refusal goes first, and an approval last.
                Comparator<String> worth = Comparator.comparing(held -> List.of(PENDING, APPROVED).indexOf(holds.get(held)));
                holds.keySet().stream().min(worth).ifPresent(this::remove);
            }
            set(reference, PENDING);
        }
        user.setSingleAttribute(MARK, "true");
    }

    void set(String reference, String status) {
        user.setSingleAttribute(PREFIX + reference, status);
    }

    void remove(String reference) {
        user.removeAttribute(PREFIX + reference);
    }

    void unmarkIfEmpty() {
        if (all().isEmpty()) {
            user.removeAttribute(MARK);
        }
    }

    /** Asks the gate, since the user may hear of an approval from the analyst before our mail has left. */
    Optional<String> approved(Gate gate) throws Gate.Unavailable {
        for (String reference : all().keySet()) {
            if (gate.review(reference).filter(APPROVED::equals).isPresent()) {
                return Optional.of(reference);
            }
        }
        return Optional.empty();
    }
}
