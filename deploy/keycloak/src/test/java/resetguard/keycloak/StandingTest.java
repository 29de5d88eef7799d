package resetguard.keycloak;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.util.Optional;
import org.junit.jupiter.api.Test;
import org.keycloak.representations.JsonWebToken;
import org.keycloak.util.JsonSerialization;

class StandingTest {
    private static Standing of(String inspection) throws IOException {
        return Standing.of(JsonSerialization.mapper.readTree(inspection.replace('\'', '"')));
    }

    @Test
    void aFactorCountsOnlyWhereTheGateOffersIt() throws IOException {
        assertTrue(of("{'state':'live','step_up_required':true,'next':['factor','appeal']}").withFactor().usable());
        assertFalse(of("{'state':'live','step_up_required':true,'next':['appeal']}").withFactor().usable());
        assertFalse(of("{'state':'live','step_up_required':false,'next':['something_new']}").withFactor().usable());
        assertFalse(of("{'state':'revoked','next':['factor']}").withFactor().usable());
    }

    @Test
    void anAnswerWithoutNextGoesByStepUpRequired() throws IOException {
        assertEquals(Standing.NEEDS_FACTOR, of("{'state':'live','step_up_required':true}"));
        assertEquals(Standing.USABLE, of("{'state':'live','step_up_required':false}"));
    }

    @Test
    void theClaimInALinkOfRelease1IsStillRead() throws IOException {
        JsonWebToken link = JsonSerialization.readValue("""
                {"resetguard": {"v": 1, "jti": "j", "ref": "r", "code": "48151623", "step_up": true, "fail_open": false}}""",
                JsonWebToken.class);
        assertEquals(Optional.of(new Grant("j", "r", "48151623", true, false)), Grant.in(link));
    }
}
