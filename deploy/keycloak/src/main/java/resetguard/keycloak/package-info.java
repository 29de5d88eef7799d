/**
 * Joins Keycloak to resetguard. {@link Listener} reports events. {@link GuardedMail} asks the gate
 * before a reset mail goes out and when its link is opened, and {@link GuardedPassword} asks once
 * more when the new password is submitted.
 */
package resetguard.keycloak;
