// Package reset is the life of one password reset, and the record of an account
// that holds its resets. It is pure: callers store the record and supply the time.
//
// Every change of stage is a row of the table in stage.go. Which event befalls a
// reset, and when, is for package policy to say.
package reset
