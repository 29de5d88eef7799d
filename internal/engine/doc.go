// Package engine assembles the pure core into the detector's two stages.
//
//	event ─▶ Seen ─▶ Profiler ─▶ Observation ─▶ Correlator ─▶ findings, commands
//	         └──── per account ────┘            └──── across accounts ────┘
//
// It holds no client, clock or goroutine. Replay and the live detector drive
// this same code, which is why a backtest can be believed.
package engine
