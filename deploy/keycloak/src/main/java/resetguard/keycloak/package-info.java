/**
 * Joins Keycloak to resetguard. {@link Listener} reports events. {@link GuardedMail} asks the gate
 * before a reset mail goes out and when its link is opened, {@link OpenForms} asks before each step
 * from there on, and {@link GuardedPassword} spends the token. {@link Verdicts} tells a user what
 * became of a reset that was held.
 */
package resetguard.keycloak;
