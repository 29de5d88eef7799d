// Package actions turns findings into commands.
//
// A [Playbook] says which findings lead to which commands. The [Planner] runs
// the playbooks under two safety rules that no configuration can waive. An
// anonymous request can cost its own token and meet more friction, but it never
// changes an account; and only so many accounts are restricted in an hour
// before a person must decide.
//
// Like the rest of the core the package holds no clock: a command's time is its finding's.
package actions
