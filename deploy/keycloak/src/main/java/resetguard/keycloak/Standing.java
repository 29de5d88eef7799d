package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import java.util.HashSet;
import java.util.Set;

/**
 * What the gate says of a token, for one visitor.
 *
 * @param next the ways on, of which the visitor must take one. Empty when nothing is owed
 */
record Standing(boolean live, Set<String> next) {
    static final String FACTOR = "factor";
    static final String ASK_AGAIN = "ask_again";
    static final String APPEAL = "appeal";
    static final Standing USABLE = new Standing(true, Set.of());
    static final Standing NEEDS_FACTOR = new Standing(true, Set.of(FACTOR));
    static final Standing VOID = new Standing(false, Set.of());

    static Standing of(JsonNode inspection) {
        if (!inspection.path("state").asText().equals("live")) {
            return VOID;
        }
        Set<String> next = new HashSet<>();
        inspection.path("next").forEach(way -> next.add(way.asText()));
        // An older gate names no ways, and knows only this one.
        return next.isEmpty() && inspection.path("step_up_required").asBoolean() ? NEEDS_FACTOR : new Standing(true, next);
    }

    boolean usable() {
        return live && next.isEmpty();
    }

    boolean offers(String way) {
        return next.contains(way);
    }

    /** How it stands for a visitor who has passed a second factor. */
    Standing withFactor() {
        return offers(FACTOR) ? USABLE : this;
    }
}
